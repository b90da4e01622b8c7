// Turns OpenAI's `prompt` and `messages` into the inputs of our own requests. A list's length is checked before its
// elements.
import { z } from 'zod';
import { invalid } from '../../../errors.js';
import { isJsonObject, type Json } from '../../../model/files.js';
import { MAX_COMPLETIONS } from '../../../options/generation.js';
import { checkMessageCount } from '../../../requests/conversation.js';
import type { Chat, ChatMessage, GenerateRequest, ToolCall } from '../../../services/grpc/messages.js';
import { type ExtraFields, MESSAGE_RULES } from './openai-fields.js';
import { eachOf, shaped } from './shapes.js';

export type PromptFields = Pick<GenerateRequest, 'prompt' | 'chat' | 'promptTokens'>;

const ROLES = new Map<unknown, string>(
  Object.entries({ system: 'system', developer: 'system', user: 'user', assistant: 'assistant', tool: 'tool' }),
);
const CALL = z.object({ id: z.string(), function: z.object({ name: z.string(), arguments: z.unknown() }) });

export const isIdList = (value: unknown): value is number[] =>
  Array.isArray(value) && value.every((id) => typeof id === 'number' && id === id >>> 0);

export function promptInputs(prompt: unknown): PromptFields[] {
  const isList = Array.isArray(prompt) && prompt.length > 0 && typeof prompt[0] !== 'number';
  const prompts: unknown[] = isList ? prompt : [prompt];
  if (prompts.length > MAX_COMPLETIONS)
    throw invalid(`a request may have ${MAX_COMPLETIONS} prompts, not ${prompts.length}`, { param: 'prompt' });
  if (prompts.every((each) => typeof each === 'string')) return prompts.map((text) => ({ prompt: text }));
  if (prompts.every(isIdList)) return prompts.map((ids) => ({ promptTokens: { ids } }));
  throw invalid('prompt must be text, token ids, or a list of either', { param: 'prompt' });
}

/** A part keeps its text in the field that is named for its type. */
function textOfPart(part: unknown): unknown {
  return isJsonObject(part) && (part.type === 'text' || part.type === 'refusal') ? part[part.type] : undefined;
}

/** Some clients send a call's arguments back as an object. */
function callOf(call: Json, param: string): ToolCall {
  const {
    id,
    function: { name, arguments: given },
  } = shaped(CALL, call, param);
  return { id, name, arguments: typeof given === 'string' ? given : JSON.stringify(given ?? {}) };
}

function messageOf(message: unknown, param: string, extra: ExtraFields): ChatMessage {
  if (!isJsonObject(message)) throw invalid(`${param} must be an object with a role and content`, { param });
  const {
    role: givenRole,
    name,
    content,
    refusal,
    tool_calls,
    tool_call_id,
    reasoning,
    reasoning_content,
    ...rest
  } = message;
  const role = ROLES.get(givenRole);
  if (!role) throw invalid(`${param}.role must be one of ${[...ROLES.keys()].join(', ')}`, { param: `${param}.role` });
  extra.check(rest, MESSAGE_RULES, `${param}.`);
  // An assistant may have refused, or have said nothing.
  const said = role === 'assistant' ? (content ?? refusal ?? '') : content;
  const texts = Array.isArray(said) ? said.map(textOfPart) : [said];
  if (!texts.every((text) => typeof text === 'string'))
    throw invalid(`${param}.content must be text, or parts of type text`, { param: `${param}.content` });
  const thought = reasoning_content ?? reasoning;
  return {
    role,
    content: texts.join('\n'),
    toolCalls: eachOf(tool_calls, `${param}.tool_calls`, callOf),
    ...(role === 'tool' && { toolCallId: shaped(z.string().min(1), tool_call_id, `${param}.tool_call_id`) }),
    ...(typeof name === 'string' && { name }),
    ...(typeof thought === 'string' && { reasoning: thought }),
  };
}

export function chatInput(
  messages: unknown,
  extra: ExtraFields,
  settings: Omit<Chat, 'messages'> = { tools: [], allowedTools: [] },
): PromptFields {
  if (!Array.isArray(messages) || messages.length === 0)
    throw invalid('messages must be a list of at least one message', { param: 'messages' });
  checkMessageCount(messages);
  return {
    chat: { ...settings, messages: messages.map((message, index) => messageOf(message, `messages[${index}]`, extra)) },
  };
}
