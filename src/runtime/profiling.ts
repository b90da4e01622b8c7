// Measures a model's passes on this machine, for the latency model.

import type { Curve, LatencyProfile } from '../decoding/latency-model.js';
import type { KvCache, Row } from './kv-cache.js';
import type { Model } from './model.js';

/**
 * The numbers of rows at which a pass is timed. They include every small one, since that is where the time goes up in
 * steps.
 */
const PASS_ROWS = [1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 13, 16, 20, 24, 32];
const CONTEXT_ROWS = [1, 2, 6, 16];
const PREFILL_ROWS = 64;
const LONG_CONTEXT = 512;
/** A text's first tokens all go to much the same experts. Only after some context do more rows wake more of them, as a tree's do. */
const MIXTURE_CONTEXT = 64;
const MIN_SWEEPS = 2;
const MAX_SWEEPS = 7;
const BUDGET_MS = 4000;

/**
 * Lowers a curve's points until it never falls. Noise can make more rows look cheaper than fewer, which would mislead
 * the sizing of trees.
 */
function rising(curve: Curve): Curve {
  return curve.map(([rows], index) => [rows, Math.max(0, Math.min(...curve.slice(index).map(([, value]) => value)))]);
}

const arbitraryTokens = ({ architecture }: Model, count: number) =>
  Array.from({ length: count }, (_, index) => (index * 31) % architecture.vocabSize);

/** Returns a cache that holds this many arbitrary tokens. The caller frees it. */
export async function filledCache(model: Model, length: number): Promise<KvCache> {
  const sequence = model.newSequence(length);
  for (let done = 0; done < length; done += PREFILL_ROWS)
    await model.pass([sequence.append(arbitraryTokens(model, Math.min(PREFILL_ROWS, length - done))).takeInput()]);
  return sequence.takeInput().cache;
}

/** Rows for `count` sibling nodes in the slots after the context. They cost the same as any tree of that size. */
export function siblingRows(model: Model, count: number, context: number, logits = true): Row[] {
  return arbitraryTokens(model, count).map((token, index) => {
    const slot = context + index;
    return { token, position: context, slot, prefix: context, extra: [slot], logits };
  });
}

export async function profileLatency(model: Model): Promise<LatencyProfile> {
  const long = Math.min(LONG_CONTEXT, model.architecture.contextLength - 1);
  const least = model.architecture.experts ? Math.min(MIXTURE_CONTEXT, long >> 1) : 0;
  const cache = await filledCache(model, long);
  const trial = (count: number, context: number, logits = true) => ({
    rows: siblingRows(model, count, context, logits),
    times: [] as number[],
  });
  const short = new Map(PASS_ROWS.concat(CONTEXT_ROWS).map((rows) => [rows, trial(rows, least)]));
  const withContext = CONTEXT_ROWS.map((rows) => trial(rows, long));
  const prefill = trial(PREFILL_ROWS, least, false);

  // Sweeps are interleaved, so that a slow spell falls on every size alike.
  const start = performance.now();
  for (let sweep = 0; sweep < MIN_SWEEPS || (sweep < MAX_SWEEPS && performance.now() - start < BUDGET_MS); sweep++) {
    for (const { rows, times } of [prefill, ...withContext, ...short.values()]) {
      const before = performance.now();
      await model.pass([{ cache, rows }]);
      times.push(performance.now() - before);
    }
  }
  cache.free();

  const typical = ({ times }: { times: number[] }) => times.toSorted((a, b) => a - b)[(times.length - 1) >> 2]!;
  return {
    passMs: rising(PASS_ROWS.map((rows) => [rows, typical(short.get(rows)!)])),
    contextMs: rising(
      CONTEXT_ROWS.map((rows, index) => [
        rows,
        (typical(withContext[index]!) - typical(short.get(rows)!)) / (long - least),
      ]),
    ),
    prefillRowMs: typical(prefill) / PREFILL_ROWS,
  };
}
