// Translates a request of Anthropic's Messages API into the body of a chat completion.
import { z } from 'zod';
import { invalid } from '../../../errors.js';
import type { Json } from '../../../model/files.js';
import { checkMessageCount } from '../../../requests/conversation.js';
import { type FieldRules, ONE_ANSWER_RULES, refuseUnsupported } from './openai-fields.js';
import { eachOf, objectAt, shaped, textOfContent, unsupportedType } from './shapes.js';

const BLOCK_TYPES = ['text', 'tool_use', 'tool_result', 'thinking', 'redacted_thinking'];
const ROLE = z.enum(['user', 'assistant', 'system']);
const TOOL_USE = z.object({ id: z.string(), name: z.string(), input: z.unknown() });
const TOOL_CHOICE = z.object({
  type: z.enum(['auto', 'any', 'tool', 'none']),
  name: z.string().optional(),
  disable_parallel_tool_use: z.boolean().nullish(),
});
const RULES: FieldRules = {
  unsupported: { ...ONE_ANSWER_RULES.unsupported, container: [], mcp_servers: [[]] },
  harmless: [],
};

/** The results of tools are blocks of a user's message. Each becomes a message of its own, before the user's text. */
function messagesOf({ role: givenRole, content }: Json, param: string): Json[] {
  const role = shaped(ROLE, givenRole, `${param}.role`);
  if (typeof content === 'string') return [{ role, content }];
  const texts: string[] = [];
  const thoughts: string[] = [];
  const calls: Json[] = [];
  const results: Json[] = [];
  eachOf(content, `${param}.content`, (block, place) => {
    if (block.type === 'text') {
      texts.push(shaped(z.string(), block.text, `${place}.text`));
    } else if (block.type === 'thinking') {
      thoughts.push(shaped(z.string(), block.thinking, `${place}.thinking`));
    } else if (block.type === 'tool_use') {
      const { id, name, input } = shaped(TOOL_USE, block, place);
      calls.push({ id, type: 'function', function: { name, arguments: JSON.stringify(input ?? {}) } });
    } else if (block.type === 'tool_result') {
      const text = textOfContent(block.content, `${place}.content`, ['text']);
      const id = shaped(z.string(), block.tool_use_id, `${place}.tool_use_id`);
      results.push({ role: 'tool', tool_call_id: id, content: block.is_error ? `Error: ${text}` : text });
    } else if (block.type !== 'redacted_thinking') {
      throw unsupportedType(block.type, place, BLOCK_TYPES);
    }
  });
  if (results.length > 0 && texts.length === 0) return results;
  return [...results, { role, content: texts.join('\n'), reasoning: thoughts.join('\n'), tool_calls: calls }];
}

function toolOf({ type, name, description, input_schema: parameters, strict }: Json, param: string): Json {
  if ((type ?? 'custom') !== 'custom') throw unsupportedType(type, param, ['custom']);
  return { type: 'function', function: { name, description, parameters, strict } };
}

function toolChoiceOf(choice: unknown): Json {
  const {
    type,
    name,
    disable_parallel_tool_use: isSingle,
  } = shaped(TOOL_CHOICE, choice ?? { type: 'auto' }, 'tool_choice');
  const forms = { auto: 'auto', none: 'none', any: 'required', tool: { type: 'function', function: { name } } };
  return { tool_choice: forms[type], parallel_tool_calls: !isSingle };
}

function responseFormatOf(format: unknown): Json | undefined {
  if (format === undefined || format === null) return undefined;
  const { type, schema } = objectAt(format, 'output_config.format');
  return { type, json_schema: { schema } };
}

export function chatBodyOfMessages(body: Json): Json {
  const { messages, system, tools, tool_choice, stop_sequences, thinking, output_config, output_format, ...rest } =
    body;
  refuseUnsupported(rest, RULES);
  if (Array.isArray(messages)) checkMessageCount(messages);
  const turns = eachOf(messages, 'messages', messagesOf).flat();
  if (turns.length === 0) throw invalid('messages must be a list of at least one message', { param: 'messages' });
  if (turns.at(-1)!.role === 'assistant')
    throw invalid("the last message must be the user's, since an answer cannot be prefilled", { param: 'messages' });
  const instructions = textOfContent(system, 'system', ['text']);
  // In this API a model thinks only when it is asked to.
  const { type: thinkingType = 'disabled' } = objectAt(thinking ?? {}, 'thinking');
  const variables = objectAt(rest.chat_template_kwargs ?? {}, 'chat_template_kwargs');
  return {
    ...rest,
    ...toolChoiceOf(tool_choice),
    messages: [...(instructions ? [{ role: 'system', content: instructions }] : []), ...turns],
    tools: eachOf(tools, 'tools', toolOf),
    stop: stop_sequences,
    response_format: responseFormatOf(objectAt(output_config ?? {}, 'output_config').format ?? output_format),
    chat_template_kwargs: { enable_thinking: thinkingType !== 'disabled', ...variables },
  };
}
