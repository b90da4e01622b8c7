// How a target divides its batch and its KV memory between API keys. A sequence's scope stands for its key.

import { Tally } from '../../concurrency/tally.js';

interface Scoped {
  readonly scope: string;
}

export function countByKey(sequences: readonly Scoped[]): Tally {
  const counts = new Tally();
  for (const { scope } of sequences) counts.add(scope, 1);
  return counts;
}

/** Returns the oldest waiting sequence of the key that has the fewest running. `waiting` must be oldest first. */
export function nextToStart<Sequence extends Scoped>(
  waiting: readonly Sequence[],
  running: readonly Scoped[],
): Sequence {
  const counts = countByKey(running);
  return waiting.reduce((best, sequence) => (counts.of(sequence.scope) < counts.of(best.scope) ? sequence : best));
}

/**
 * Returns the newest running sequence of the key that has the most. If it is to make way for a `newcomer`, its key must
 * be two ahead of the newcomer's, or the two would only trade the place back and forth.
 */
export function nextToPreempt<Sequence extends Scoped>(
  running: readonly Sequence[],
  newcomer?: Scoped,
): Sequence | undefined {
  const counts = countByKey(running);
  const most = Math.max(...running.map(({ scope }) => counts.of(scope)));
  if (newcomer && most < counts.of(newcomer.scope) + 2) return undefined;
  return running.findLast(({ scope }) => counts.of(scope) === most);
}
