// Counts how much of a prediction an answer repeats. The count depends on the two texts alone, so it is the same whatever
// drafted the answer, and however often the answer is resumed or read.

/** Shorter runs of tokens than this match by chance. */
const MIN_RUN = 4;
/** The most places in the prediction that are tried for one run, so that a repetitive text costs little. */
const MAX_PLACES = 16;

type Tokens = readonly number[];

/** For each hash of a shortest run, the positions at which it starts, in rising order. */
type RunIndex = Map<number, number[]>;

/** All the completions of a request share one prediction, which is indexed once. */
const indexes = new WeakMap<Tokens, RunIndex>();

function hashOf(tokens: Tokens, start: number, length: number): number {
  let hash = 0;
  for (let at = start; at < start + length; at++) hash = Math.imul(hash ^ tokens[at]!, 0x9e3779b1);
  return hash >> 2;
}

function indexOf(prediction: Tokens, minRun: number): RunIndex {
  const known = indexes.get(prediction);
  if (known) return known;
  const index: RunIndex = new Map();
  for (let start = 0; start + minRun <= prediction.length; start++) {
    const hash = hashOf(prediction, start, minRun);
    if (!index.get(hash)?.push(start)) index.set(hash, [start]);
  }
  indexes.set(prediction, index);
  return index;
}

/** Returns the first few of the rising `positions` from `cursor` on, and then from their start. */
function nearest(positions: readonly number[], cursor: number): number[] {
  let low = 0;
  for (let high = positions.length; low < high; ) {
    const middle = (low + high) >> 1;
    if (positions[middle]! < cursor) low = middle + 1;
    else high = middle;
  }
  const length = Math.min(MAX_PLACES, positions.length);
  return Array.from({ length }, (_, step) => positions[(low + step) % positions.length]!);
}

/**
 * Counts the prediction's tokens that the output repeats in runs of four or more, or whole if it is shorter than that.
 * No token of either is counted twice. Runs are matched greedily, so a very repetitive text may be counted too low.
 */
export function predictionOverlap(prediction: Tokens, output: Tokens): number {
  const minRun = Math.min(MIN_RUN, prediction.length);
  const index = indexOf(prediction, minRun);
  const counted = new Uint8Array(prediction.length);
  let total = 0;
  let cursor = 0;
  for (let at = 0; at + minRun <= output.length; ) {
    let best = { start: 0, length: 0 };
    for (const start of nearest(index.get(hashOf(output, at, minRun)) ?? [], cursor)) {
      let length = 0;
      while (counted[start + length] === 0 && prediction[start + length] === output[at + length]) length++;
      if (length >= minRun && length > best.length) best = { start, length };
    }
    if (best.length > 0) cursor = best.start + best.length;
    counted.fill(1, best.start, best.start + best.length);
    total += best.length;
    at += Math.max(1, best.length);
  }
  return total;
}
