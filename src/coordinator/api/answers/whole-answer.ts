// An answer that is not streamed. Its status depends on how the request ends, so nothing is sent until then. A large one
// is not held in memory meanwhile: it is written by reading the request's log again, a few choices at a time.

import { stringifyWithSeeds } from '../../../options/seed.js';
import { addParts, type CompletionDelta, emptyDelta } from '../../../requests/completion/completion-builder.js';
import type { ChoiceRange } from '../../requests/transcript.js';
import type { DeltaSource } from './answer-writer.js';
import type { OpenAiResponse } from './openai-response.js';

/** The most of an answer that is held in memory at once, in units of `weightOf`. It comes to under a megabyte. */
const MAX_HELD = 6000;

/** Estimates a delta's size in memory, as about one unit for each object that it holds. */
function weightOf({ tokens, logprobs, steps = [] }: CompletionDelta): number {
  const alternatives = logprobs.reduce((sum, { top }) => sum + 1 + top.length, 0);
  const nodes = steps.reduce((sum, { step }) => sum + 16 + (step.detail?.tokens.length ?? 0), 0);
  return tokens.length / 2 + alternatives + nodes;
}

/** Appends a delta to the one that holds its choice so far. */
function gather(held: Map<number, CompletionDelta>, delta: CompletionDelta): void {
  const whole = held.get(delta.choice)!;
  for (const field of ['tokens', 'logprobs', 'starts', 'steps'] as const)
    for (const item of delta[field] ?? []) (whole[field] as unknown[]).push(item);
  addParts(whole, delta);
  Object.assign(whole, { summary: delta.summary, offset: delta.offset });
}

/**
 * Writes the JSON of a choice that is too large to hold. `shape` is that choice with no tokens, but with a chat's
 * message. Each of its other lists and strings is filled by one more reading of `parts`, which yields the same shape for each delta.
 */
async function* writeInPasses(shape: unknown, parts: () => AsyncIterable<unknown>): AsyncGenerator<string> {
  if (shape === '' || Array.isArray(shape)) {
    const [open, close] = JSON.stringify(shape);
    let separator = '';
    yield open!;
    for await (const part of parts()) {
      const inner = JSON.stringify(part).slice(1, -1);
      if (inner === '') continue;
      yield separator + inner;
      if (shape !== '') separator = ',';
    }
    yield close!;
  } else if (typeof shape === 'object' && shape !== null) {
    for (const [index, [name, value]] of Object.entries(shape).entries()) {
      yield `${index === 0 ? '{' : ','}${JSON.stringify(name)}:`;
      const exact = name === 'seed' && 'exact_seed' in shape && String(shape.exact_seed);
      if (exact) yield exact;
      else if (name === 'message') yield JSON.stringify(value);
      else
        yield* writeInPasses(value, async function* () {
          for await (const part of parts()) yield (part as Record<string, unknown>)[name];
        });
    }
    yield '}';
  } else {
    yield JSON.stringify(shape);
  }
}

/** As many choices from `from` on as can be held together, and at least one. */
function rangeFrom(from: number, weights: readonly number[]): ChoiceRange {
  let to = from + 1;
  for (let held = weights[from]!; to < weights.length && held + weights[to]! <= MAX_HELD; to++) held += weights[to]!;
  return { from, to };
}

/** Writes a large answer's JSON, a few choices at a time. `endings` has each choice's last delta without its tokens. */
async function* writeLarge(
  response: OpenAiResponse,
  read: DeltaSource,
  weights: readonly number[],
  endings: readonly CompletionDelta[],
): AsyncGenerator<string> {
  yield `${JSON.stringify(response.whole([])).replace(/"choices":\[\].*/s, '')}"choices":[`;
  for (let range = rangeFrom(0, weights); range.from < weights.length; range = rangeFrom(range.to, weights)) {
    const { from, to } = range;
    if (from > 0) yield ',';
    if (weights[from]! > MAX_HELD) {
      const ending = { ...endings[from]!, toolCalls: [] };
      if (response.isChat) for await (const delta of read({ from, to })) addParts(ending, delta);
      yield* writeInPasses(response.choice(ending), async function* () {
        for await (const delta of read({ from, to })) yield response.choice(delta);
      });
      continue;
    }
    const held = new Map(endings.slice(from, to).map(({ choice }) => [choice, emptyDelta(choice)]));
    for await (const delta of read(range)) gather(held, delta);
    yield [...held.values()].map((delta) => stringifyWithSeeds(response.choice(delta))).join();
  }
  yield `],"usage":${JSON.stringify(response.usage())}}`;
}

/** Resolves once the request has ended well: with the answer's JSON or, if that is large, with its parts in order. */
export async function wholeAnswer(
  response: OpenAiResponse,
  read: DeltaSource,
): Promise<string | AsyncIterable<string>> {
  const endings = Array.from({ length: response.choices }, (_, choice) => emptyDelta(choice));
  const weights = endings.map(() => 0);
  const held = new Map(endings.map(({ choice }) => [choice, emptyDelta(choice)]));
  let total = 0;
  for await (const delta of read()) {
    const weight = weightOf(delta);
    response.note(delta);
    endings[delta.choice]!.summary = delta.summary;
    weights[delta.choice]! += weight;
    total += weight;
    if (total <= MAX_HELD) gather(held, delta);
    else held.clear();
  }
  if (total > MAX_HELD) return writeLarge(response, read, weights, endings);
  return stringifyWithSeeds(response.whole([...held.values()]));
}
