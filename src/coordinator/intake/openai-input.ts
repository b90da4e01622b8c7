// Turns OpenAI's `prompt` and `messages` into the inputs of our own requests. A list's length is checked before its
// elements.
import { invalid } from '../../errors.js';
import { isJsonObject } from '../../model/files.js';
import type { ChatMessage } from '../../model/text/chat-template.js';
import { MAX_COMPLETIONS } from '../../options/generation.js';
import { checkMessageCount } from '../../requests/validation.js';
import type { GenerateRequest } from '../../services/grpc/messages.js';
import { type ExtraFields, MESSAGE_RULES } from './openai-fields.js';

export type PromptFields = Pick<GenerateRequest, 'prompt' | 'chat' | 'promptTokens'>;

const ROLES = new Map<unknown, string>(
  Object.entries({ system: 'system', developer: 'system', user: 'user', assistant: 'assistant' }),
);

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

function messageOf(message: unknown, param: string, extra: ExtraFields): ChatMessage {
  if (!isJsonObject(message)) throw invalid(`${param} must be an object with a role and content`, { param });
  const { role: givenRole, name, content, refusal, ...rest } = message;
  const role = ROLES.get(givenRole);
  if (!role) throw invalid(`${param}.role must be one of ${[...ROLES.keys()].join(', ')}`, { param: `${param}.role` });
  extra.check(rest, MESSAGE_RULES, `${param}.`);
  // An assistant may have refused, or have said nothing.
  const said = role === 'assistant' ? (content ?? refusal ?? '') : content;
  const texts = Array.isArray(said) ? said.map(textOfPart) : [said];
  if (texts.every((text) => typeof text === 'string'))
    return { role, content: texts.join('\n'), ...(typeof name === 'string' && { name }) };
  throw invalid(`${param}.content must be text, or parts of type text`, { param: `${param}.content` });
}

export function chatInput(messages: unknown, extra: ExtraFields): PromptFields {
  if (!Array.isArray(messages) || messages.length === 0)
    throw invalid('messages must be a list of at least one message', { param: 'messages' });
  checkMessageCount(messages);
  return { chat: { messages: messages.map((message, index) => messageOf(message, `messages[${index}]`, extra)) } };
}
