// OpenAI's request bodies, as our own requests. A field is honoured, or has the one value that asks for nothing, or is refused.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { invalid, OutriderError } from '../../errors.js';
import { isJsonObject, type Json } from '../../model/files.js';
import type { ChatMessage } from '../../model/text/chat-template.js';
import { UNLIMITED } from '../../services/completion/request.js';
import type { GenerateRequest, RecommendRequest } from '../../services/grpc/messages.js';
import {
  AUTO_TREE_SIZE,
  GENERATION_OPTIONS,
  REQUEST_OPTIONS,
  TREE_OPTIONS,
} from '../../services/options/generation.js';
import { ACCEPT_OPTIONS, CATALOGUE_OPTIONS, SEARCH_OPTIONS } from '../../services/options/methods.js';
import { fieldOf, type Options, option, settle, text, toggle } from '../../services/options/option.js';
import type { Submission } from '../coordinator.js';
import type { RequestKind } from '../stored-request.js';

const SHARED = {
  ...GENERATION_OPTIONS,
  ...TREE_OPTIONS,
  ...ACCEPT_OPTIONS,
  ...REQUEST_OPTIONS,
  model: option(text(''), ''),
  drafter: option(text(''), ''),
  stream: option(toggle, '', false),
  streamOptions: option(
    {
      ...toggle,
      schema: z.strictObject({ include_usage: z.boolean().nullish(), include_obfuscation: z.literal(false).nullish() }),
      expected: 'an object with only include_usage',
    },
    '',
  ),
  background: option(toggle, '', false),
  inspect: option(toggle, '', false),
  /** It names the end user, and asks for nothing. */
  user: option({ ...text(''), schema: z.string(), expected: 'text' }, ''),
};

const TEXT = { ...SHARED, maxTokens: { ...SHARED.maxTokens, fallback: 16 } };
const CHAT = {
  ...SHARED,
  maxTokens: { ...SHARED.maxTokens, fallback: UNLIMITED },
  maxCompletionTokens: option(SHARED.maxTokens, ''),
  logprobs: option(toggle, '', false),
  topLogprobs: option(SHARED.logprobs, ''),
};

const SEARCH = {
  ...SEARCH_OPTIONS,
  ...CATALOGUE_OPTIONS,
  ...{ model: SHARED.model, drafter: SHARED.drafter, priority: SHARED.priority },
};

/** Options that we do not offer, with the values that clients send to leave them off. */
const OFF: Record<RequestKind, Json> = {
  cmpl: { echo: false, best_of: 1, suffix: '' },
  chatcmpl: {
    tools: [],
    functions: [],
    tool_choice: 'none',
    function_call: 'none',
    parallel_tool_calls: false,
    response_format: { type: 'text' },
    modalities: ['text'],
    store: false,
  },
};

const IDS = z.array(
  z
    .int()
    .min(0)
    .max(2 ** 32 - 1),
);
const PROMPTS = z.union([
  z.string().transform((prompt) => [prompt]),
  IDS.transform((ids) => [ids]),
  z.array(z.string()),
  z.array(IDS),
]);
const CONTENT = z.union([
  z.string(),
  z
    .array(z.strictObject({ type: z.literal('text'), text: z.string() }))
    .transform((parts) => parts.map(({ text }) => text).join('\n')),
]);
const ROLES: Json = { system: 'system', developer: 'system', user: 'user', assistant: 'assistant' };

export interface OpenAiRequest extends Submission {
  readonly stream: boolean;
  readonly includeUsage: boolean;
}

function unsupported(param: string, note = ''): OutriderError {
  return invalid(`${param.slice(0, 60)} is not supported${note}`, {
    param: param.slice(0, 60),
    reason: 'unsupported_parameter',
  });
}

export function checkModel(asked: string | undefined, served: string): void {
  if (asked === undefined || asked === served) return;
  const message = `model ${JSON.stringify(asked.slice(0, 200))} is not served here; the model is ${served}`;
  throw new OutriderError('NOT_FOUND', message, { param: 'model', reason: 'model_not_found' });
}

/** The body's options by our names, checked. Null stands for not given. */
function optionsOf<Table extends Options>(table: Table, off: Json, body: Json) {
  const names = new Map(Object.keys(table).map((name) => [fieldOf(name), name]));
  const given: Json = {};
  for (const [field, value] of Object.entries(body)) {
    const name = names.get(field);
    if (value === null) continue;
    if (name) given[name] = name === 'stop' && typeof value === 'string' ? [value] : value;
    else if (!Object.hasOwn(off, field)) throw unsupported(field);
    else if (!isDeepStrictEqual(value, off[field]))
      throw unsupported(field, `, except as ${JSON.stringify(off[field])}`);
  }
  return { given, values: settle(table, given, fieldOf) };
}

function messageOf(message: unknown, index: number): ChatMessage {
  const param = `messages[${index}]`;
  if (!isJsonObject(message)) throw invalid(`${param} must be an object with a role and content`, { param });
  const { role, content, ...rest } = message;
  const extra = Object.entries(rest).find(([, value]) => value !== null && !isDeepStrictEqual(value, []));
  if (extra) throw unsupported(`${param}.${extra[0]}`);
  if (typeof role !== 'string' || !Object.hasOwn(ROLES, role))
    throw invalid(`${param}.role must be one of ${Object.keys(ROLES).join(', ')}`, { param: `${param}.role` });
  const { data } = CONTENT.safeParse(content);
  if (data === undefined)
    throw invalid(`${param}.content must be text, or parts of type text`, { param: `${param}.content` });
  return { role: ROLES[role] as string, content: data };
}

function textInputs(prompt: unknown) {
  const prompts = PROMPTS.safeParse(prompt).data;
  if (!prompts) throw invalid('prompt must be text, token ids, or a list of either', { param: 'prompt' });
  return prompts.map((one) => (typeof one === 'string' ? { prompt: one } : { promptTokens: { ids: one } }));
}

function chatInputs(messages: unknown) {
  if (!Array.isArray(messages) || messages.length === 0)
    throw invalid('messages must be a list of at least one message', { param: 'messages' });
  return [{ chat: { messages: messages.map(messageOf) } }];
}

function textRequest({ prompt, ...body }: Json) {
  return { inputs: textInputs(prompt), ...optionsOf(TEXT, OFF.cmpl, body) };
}

function chatRequest({ messages, ...body }: Json) {
  const inputs = chatInputs(messages);
  const { given, values } = optionsOf(CHAT, OFF.chatcmpl, body);
  const { logprobs, topLogprobs, maxCompletionTokens: maxTokens = values.maxTokens } = values;
  if (topLogprobs && !logprobs) throw invalid('top_logprobs needs logprobs to be true', { param: 'top_logprobs' });
  if ((given.maxTokens ?? maxTokens) !== maxTokens)
    throw invalid('max_tokens and max_completion_tokens differ; give one', { param: 'max_tokens' });
  return { given, inputs, values: { ...values, maxTokens, logprobs: logprobs ? (topLogprobs ?? 0) : undefined } };
}

export function parseOpenAiRequest(kind: RequestKind, body: unknown, servedModel: string): OpenAiRequest {
  if (!isJsonObject(body)) throw invalid('the body must be a JSON object');
  const { given, values, inputs } = kind === 'cmpl' ? textRequest(body) : chatRequest(body);
  const { model, stream, streamOptions, background, inspect } = values;
  checkModel(model, servedModel);
  if (streamOptions && !stream) throw invalid('stream_options needs stream to be true', { param: 'stream_options' });
  if (stream && background)
    throw invalid('a background request is streamed when it is collected, not now', { param: 'stream' });
  // Unless the request sets them, the tree options are the server's.
  const { treePolicy, treeSize } = given as { treePolicy?: string; treeSize?: number | 'auto' };
  const tree = { treePolicy, treeSize: treeSize === 'auto' ? AUTO_TREE_SIZE : treeSize };
  const prompts = inputs.map((input): GenerateRequest => ({ ...values, ...tree, ...input }));
  return { kind, prompts, detached: background, inspect, stream, includeUsage: streamOptions?.include_usage ?? false };
}

/** Our own route, in the same manner. */
export function parseRecommendRequest(body: unknown, servedModel: string): RecommendRequest {
  if (!isJsonObject(body)) throw invalid('the body must be a JSON object');
  const { prompt = null, messages = null, ...rest } = body;
  const inputs = [...(prompt === null ? [] : textInputs(prompt)), ...(messages === null ? [] : chatInputs(messages))];
  if (inputs.length !== 1) throw invalid('give one prompt, or messages', { param: 'prompt' });
  const { values } = optionsOf(SEARCH, {}, rest);
  checkModel(values.model, servedModel);
  return { ...values, ...inputs[0] };
}
