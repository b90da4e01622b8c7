// How a target divides its batch and its KV memory between API keys. A sequence's scope stands for its key.

interface Scoped {
  readonly scope: string;
}

export function countByKey(sequences: readonly Scoped[]): Map<string, number> {
  const counts = new Map<string, number>();
  for (const { scope } of sequences) counts.set(scope, (counts.get(scope) ?? 0) + 1);
  return counts;
}

/** Of the waiting sequences, which are oldest first, the first of the key that has the fewest running. */
export function nextToStart<Sequence extends Scoped>(
  waiting: readonly Sequence[],
  running: readonly Scoped[],
): Sequence {
  const counts = countByKey(running);
  const countOf = ({ scope }: Scoped) => counts.get(scope) ?? 0;
  return waiting.reduce((best, sequence) => (countOf(sequence) < countOf(best) ? sequence : best));
}

/**
 * The newest running sequence of the key that has the most. If it is to make way for a `newcomer`, its key must be two
 * ahead of that one's, or the two would only trade the place back and forth.
 */
export function nextToPreempt<Sequence extends Scoped>(
  running: readonly Sequence[],
  newcomer?: Scoped,
): Sequence | undefined {
  const counts = countByKey(running);
  const most = Math.max(...counts.values());
  if (newcomer && most < (counts.get(newcomer.scope) ?? 0) + 2) return undefined;
  return running.findLast(({ scope }) => counts.get(scope) === most);
}
