// A race compares an answer with the same answer by plain decoding. The two run one after the other, since together they
// would share the target's passes, and tie.
import type { AnswerView } from './answer-view.js';

/** Plays views again side by side, each at the pace that it came. If it is cut short, the rest comes at once. */
export async function replay(views: readonly AnswerView[], signal: AbortSignal, onRounds: () => void): Promise<void> {
  const script = views
    .flatMap((view) => view.arrivals.map((arrival) => ({ view, arrival })))
    .sort((a, b) => a.arrival.atMs - b.arrival.atMs);
  for (const view of views) {
    // An emptied view keeps its height, so that the conversation does not jump.
    view.element.style.minHeight = `${view.element.offsetHeight}px`;
    view.clear();
  }
  const start = performance.now();
  for (const { view, arrival } of script) {
    if (!signal.aborted) await new Promise((resolve) => setTimeout(resolve, start + arrival.atMs - performance.now()));
    view.add(arrival);
    onRounds();
  }
  for (const view of views) view.element.style.minHeight = '';
}

export function describeRace(drafted: AnswerView, plain: AnswerView): string {
  const text = drafted.tokenIds.join() === plain.tokenIds.join() ? 'The same text' : 'The texts differ';
  if (!drafted.speed || !plain.speed) return `${text}, too short to time.`;
  return `${text}, at ${(drafted.speed / plain.speed).toFixed(2)} times the speed of plain decoding in this run.`;
}
