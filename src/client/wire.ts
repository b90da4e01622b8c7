import { z } from 'zod';
import { OutriderError } from '../errors.js';
import { AUTO_TREE_SIZE, GENERATION_OPTIONS, REQUEST_OPTIONS, TREE_OPTIONS } from '../options/generation.js';
import { ACCEPT_OPTIONS, CATALOGUE_OPTIONS, SEARCH_OPTIONS } from '../options/methods.js';
import { type Options, option, settle, text, type Values } from '../options/option.js';
import { type SeedFields, seedFields, withWholeSeed } from '../options/seed.js';
import { NO_TIME } from '../requests/timing.js';
import type { GenerateRequest, Summary, RecommendRequest as WireSearch } from '../services/grpc/messages.js';
import type { Input, Outcome, RecommendRequest, Request } from './types.js';
import { areMessages, CHAT_OPTIONS, STRUCTURED_OUTPUT, wireChatOf, wireMessageOf, wireOutputOf } from './wire-chat.js';

const prediction = option({ ...text(''), schema: z.string(), expected: 'text' }, '');
const OPTIONS = {
  ...GENERATION_OPTIONS,
  ...TREE_OPTIONS,
  ...ACCEPT_OPTIONS,
  ...REQUEST_OPTIONS,
  ...CHAT_OPTIONS,
  prediction,
  structuredOutput: STRUCTURED_OUTPUT,
};
const SEARCH = { ...SEARCH_OPTIONS, ...CATALOGUE_OPTIONS, priority: REQUEST_OPTIONS.priority };
const INPUTS = ['prompt', 'messages', 'promptTokens'] as const;

type WireInput = Pick<GenerateRequest, 'prompt' | 'chat' | 'promptTokens'>;

function inputOf(input: Input): WireInput | undefined {
  if (input.prompt !== undefined) return typeof input.prompt === 'string' ? { prompt: input.prompt } : undefined;
  if (input.messages !== undefined)
    return areMessages(input.messages) ? { chat: wireChatOf(input.messages.map(wireMessageOf)) } : undefined;
  const areIds = Array.isArray(input.promptTokens) && input.promptTokens.every((id) => id === id >>> 0);
  return areIds ? { promptTokens: { ids: [...input.promptTokens] } } : undefined;
}

/** Checks a request here too, since encoding it would silently drop a misspelt option or round a fraction. */
function checked<Table extends Options & Pick<typeof GENERATION_OPTIONS, 'seed'>>(
  table: Table,
  request: Input & SeedFields,
): Omit<Values<Table>, 'seed'> & SeedFields & WireInput {
  if (typeof request !== 'object' || !request)
    throw new OutriderError('INVALID_ARGUMENT', 'a request is an object, such as { prompt }');
  const unknown = Object.keys(request).find(
    (name) => !(name in table || name === 'drafter' || name === 'exactSeed' || INPUTS.some((input) => input === name)),
  );
  if (unknown) throw new OutriderError('INVALID_ARGUMENT', `${unknown} is not an option`);
  const input = INPUTS.filter((name) => request[name] !== undefined).length === 1 ? inputOf(request) : undefined;
  if (!input) {
    const forms = 'prompt (text), messages (each a role and text content) and promptTokens (ids)';
    throw new OutriderError('INVALID_ARGUMENT', `a request needs exactly one of ${forms}`);
  }
  const { seed, ...options } = settle(table, withWholeSeed(request), (name) => name);
  return { ...options, ...seedFields(seed), ...input };
}

export function toWire(request: Request): GenerateRequest {
  const { tools, toolChoice, parallelToolCalls, templateKwargs, separateReasoning, structuredOutput, ...options } =
    checked(OPTIONS, request);
  const chatOptions = { tools, toolChoice, parallelToolCalls, templateKwargs, separateReasoning };
  const [misplaced] = Object.entries(chatOptions).find(([, value]) => value !== undefined && !options.chat) ?? [];
  if (misplaced)
    throw new OutriderError('INVALID_ARGUMENT', `${misplaced} goes with messages, and not with a plain prompt`);
  const { treePolicy, treeSize, drafter } = request;
  // Half of a character can match no text, and would arrive as another character.
  const stop = options.stop.filter((text) => text.isWellFormed());
  return {
    ...options,
    ...(options.chat && { chat: wireChatOf(options.chat.messages, chatOptions) }),
    ...(structuredOutput && { structuredOutput: wireOutputOf(structuredOutput) }),
    stop,
    drafter,
    treePolicy,
    treeSize: treeSize === 'auto' ? AUTO_TREE_SIZE : treeSize,
  };
}

export function toSearchWire(request: RecommendRequest): WireSearch {
  return { ...checked(SEARCH, request), drafter: request.drafter };
}

export function outcomeOf(summary: Summary, firstTokenMs: number, decodeMs: number): Outcome {
  const { finishReason, promptTokens, cachedTokens, seed, rounds, drafted, accepted, roundsByDrafter, timing } =
    summary;
  const { accept, relaxed, engine, engineChanged, exactSeed, roundsWithoutDraft, plainMs, grammarMs } = summary;
  return {
    finishReason: finishReason === 'FINISH_REASON_STOP' ? 'stop' : 'length',
    promptTokens,
    cachedTokens,
    ...(exactSeed ? { seed: Number(exactSeed), exactSeed } : { seed }),
    ...(accept && { accept }),
    ...(engine && { engine }),
    ...(engineChanged && { engineChanged }),
    stats: { rounds, drafted, accepted, ...(accept && { relaxed }), firstTokenMs, decodeMs },
    roundsByDrafter,
    ...(plainMs && { roundsWithoutDraft, plainMs }),
    ...(grammarMs && { grammarMs }),
    timing: timing ?? NO_TIME,
  };
}
