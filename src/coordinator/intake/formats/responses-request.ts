// Translates a request of OpenAI's Responses API into the body of a chat completion.
import { z } from 'zod';
import { invalid } from '../../../errors.js';
import { isJsonObject, type Json } from '../../../model/files.js';
import { checkMessageCount } from '../../../requests/conversation.js';
import { ONE_ANSWER_RULES, refuseUnsupported } from './openai-fields.js';
import { eachOf, objectAt, shaped, textOfContent, unsupportedType } from './shapes.js';

const TEXT_PARTS = ['input_text', 'output_text', 'text', 'refusal'];
const ITEM_TYPES = ['message', 'function_call', 'function_call_output', 'reasoning'];
const CALL = z.object({ call_id: z.string(), name: z.string(), arguments: z.string() });
const ROLE = z.enum(['system', 'developer', 'user', 'assistant']);

/** These fields need what an earlier response said, and we keep no conversations. */
const STATEFUL = ['previous_response_id', 'conversation', 'prompt'];
const STATELESS =
  'since responses are not stored; send the whole conversation as input, as clients do when store is false';

interface Message extends Json {
  readonly role: string;
  readonly tool_calls?: Json[];
}

/** An assistant's turn is several items: its reasoning, its message, and its calls. They are joined into one message. */
function messagesOf(input: unknown): Message[] {
  if (typeof input === 'string') return [{ role: 'user', content: input }];
  if (Array.isArray(input)) checkMessageCount(input);
  const messages: Message[] = [];
  const assistantThat = (hasRoom: (last: Message) => boolean) => {
    const last = messages.at(-1);
    if (last?.role !== 'assistant' || !hasRoom(last)) messages.push({ role: 'assistant', tool_calls: [] });
    return messages.at(-1)!;
  };
  eachOf(input, 'input', (item, param) => {
    const { type = 'message' } = item;
    if (type === 'message') {
      const role = shaped(ROLE, item.role, `${param}.role`);
      const content = textOfContent(item.content, `${param}.content`, TEXT_PARTS);
      if (role === 'assistant') assistantThat((last) => last.content === undefined).content = content;
      else messages.push({ role, content });
    } else if (type === 'function_call') {
      const { call_id: id, ...call } = shaped(CALL, item, param);
      assistantThat(() => true).tool_calls!.push({ id, type: 'function', function: call });
    } else if (type === 'function_call_output') {
      const content = textOfContent(item.output, `${param}.output`, TEXT_PARTS);
      messages.push({ role: 'tool', tool_call_id: shaped(z.string(), item.call_id, `${param}.call_id`), content });
    } else if (type === 'reasoning') {
      const text = textOfContent(item.content, `${param}.content`, ['reasoning_text']);
      if (text) assistantThat(() => false).reasoning = text;
    } else if (type === 'item_reference') {
      throw invalid(`${param} is an item_reference, which is not supported, ${STATELESS}`, { param });
    } else {
      throw unsupportedType(type, param, ITEM_TYPES);
    }
  });
  if (messages.length === 0) throw invalid('input must be text, or a list of at least one item', { param: 'input' });
  return messages;
}

/** Here a function's fields stand beside its type, where a chat completion has them in `function`. */
function nestedFunction({ type, ...definition }: Json, param: string): Json {
  if (type !== 'function') throw unsupportedType(type, param, ['function']);
  return { type, function: definition };
}

function toolChoiceOf(choice: unknown): unknown {
  if (!isJsonObject(choice)) return choice;
  if (choice.type !== 'allowed_tools') return nestedFunction(choice, 'tool_choice');
  return {
    type: choice.type,
    allowed_tools: { mode: choice.mode, tools: eachOf(choice.tools, 'tool_choice.tools', nestedFunction) },
  };
}

function responseFormatOf(text: unknown): Json | undefined {
  const { format } = objectAt(text ?? {}, 'text');
  if (format === undefined || format === null) return undefined;
  const { type, ...definition } = objectAt(format, 'text.format');
  return { type, json_schema: definition };
}

export function chatBodyOfResponses(body: Json): Json {
  const { input, instructions, tools, tool_choice, text, reasoning, max_output_tokens, ...others } = body;
  // These say what else a response should show, or what to do with tools and input that we do not take.
  const { include: _, truncation: __, max_tool_calls: ___, ...rest } = others;
  const stateful = STATEFUL.find((name) => body[name] !== undefined && body[name] !== null);
  if (stateful)
    throw invalid(`${stateful} is not supported, ${STATELESS}`, { param: stateful, reason: 'unsupported_parameter' });
  refuseUnsupported(rest, ONE_ANSWER_RULES);
  const system = shaped(z.string().nullish(), instructions, 'instructions');
  return {
    ...rest,
    messages: [...(system ? [{ role: 'system', content: system }] : []), ...messagesOf(input)],
    tools: eachOf(tools, 'tools', nestedFunction),
    tool_choice: toolChoiceOf(tool_choice),
    response_format: responseFormatOf(text),
    reasoning_effort: objectAt(reasoning ?? {}, 'reasoning').effort,
    max_completion_tokens: shaped(z.int().min(1).nullish(), max_output_tokens, 'max_output_tokens'),
  };
}

/** The request's settings, as each of its responses repeats them. */
export function repeatedSettingsOf(body: Json): Json {
  const defaults = {
    instructions: null,
    max_output_tokens: null,
    metadata: {},
    parallel_tool_calls: true,
    reasoning: null,
    temperature: 1,
    text: { format: { type: 'text' } },
    tool_choice: 'auto',
    tools: [],
    top_p: 1,
  };
  return Object.fromEntries(Object.entries(defaults).map(([name, fallback]) => [name, body[name] ?? fallback]));
}
