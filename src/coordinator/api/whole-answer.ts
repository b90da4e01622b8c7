// An answer that is not streamed. Its status depends on how the request ends, so nothing is sent until then. A large one
// is not held in memory meanwhile: it is written by reading the request's log again, a few choices at a time.

import { stringifyWithSeeds } from '../../options/seed.js';
import { type CompletionDelta, emptyDelta } from '../../requests/completion/completion-builder.js';
import type { ChoiceRange } from '../requests/transcript.js';
import type { OpenAiResponse } from './openai-response.js';

/** The most that is held at once, in units of `weightOf`. It comes to under a megabyte. */
const MAX_HELD = 6000;

/** Reads the request's pieces from the start: all of them, or those of some choices. */
export type PieceSource = (choices?: ChoiceRange) => AsyncIterable<CompletionDelta>;

/** About one for each object that the piece holds. */
function weightOf({ tokens, logprobs, steps = [] }: CompletionDelta): number {
  const alternatives = logprobs.reduce((sum, { top }) => sum + 1 + top.length, 0);
  const nodes = steps.reduce((sum, { step }) => sum + 16 + (step.detail?.tokens.length ?? 0), 0);
  return tokens.length / 2 + alternatives + nodes;
}

/** Adds a piece to the one that holds its choice so far. */
function gather(held: Map<number, CompletionDelta>, piece: CompletionDelta): void {
  const whole = held.get(piece.choice)!;
  for (const field of ['tokens', 'logprobs', 'starts', 'steps'] as const)
    for (const item of piece[field] ?? []) (whole[field] as unknown[]).push(item);
  held.set(piece.choice, { ...whole, text: whole.text + piece.text, summary: piece.summary, offset: piece.offset });
}

/**
 * Writes a choice that is too large to hold. `shape` is that choice with no tokens. Each of its lists and texts is
 * filled in a pass of its own, with what stands in the same place in each piece's part.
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

/** `endings` has each choice's last piece without its tokens. */
async function* writeLarge(
  response: OpenAiResponse,
  read: PieceSource,
  weights: readonly number[],
  endings: readonly CompletionDelta[],
): AsyncGenerator<string> {
  yield `${JSON.stringify(response.whole([])).replace(/"choices":\[\].*/s, '')}"choices":[`;
  for (let range = rangeFrom(0, weights); range.from < weights.length; range = rangeFrom(range.to, weights)) {
    const { from, to } = range;
    if (from > 0) yield ',';
    if (weights[from]! > MAX_HELD) {
      yield* writeInPasses(response.choice(endings[from]!), async function* () {
        for await (const piece of read({ from, to })) yield response.choice(piece);
      });
      continue;
    }
    const held = new Map(endings.slice(from, to).map(({ choice }) => [choice, emptyDelta(choice)]));
    for await (const piece of read(range)) gather(held, piece);
    yield [...held.values()].map((piece) => stringifyWithSeeds(response.choice(piece))).join();
  }
  yield `],"usage":${JSON.stringify(response.usage())}}`;
}

/** Resolves once the request has ended well: with the answer's JSON or, if that is large, with its parts in order. */
export async function wholeAnswer(
  response: OpenAiResponse,
  read: PieceSource,
): Promise<string | AsyncIterable<string>> {
  const endings = Array.from({ length: response.choices }, (_, choice) => emptyDelta(choice));
  const weights = endings.map(() => 0);
  const held = new Map(endings.map(({ choice }) => [choice, emptyDelta(choice)]));
  let total = 0;
  for await (const piece of read()) {
    const weight = weightOf(piece);
    response.note(piece);
    endings[piece.choice]!.summary = piece.summary;
    weights[piece.choice]! += weight;
    total += weight;
    if (total <= MAX_HELD) gather(held, piece);
    else held.clear();
  }
  if (total > MAX_HELD) return writeLarge(response, read, weights, endings);
  return stringifyWithSeeds(response.whole([...held.values()]));
}
