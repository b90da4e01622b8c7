// A race's two answers run one after the other: at once they would share the target's passes, and tie.
import type { AnswerView } from './answer-view.js';

/** Plays lanes again side by side, each at the pace that it came. If it is cut short, the rest comes at once. */
export async function replay(lanes: readonly AnswerView[], signal: AbortSignal, onRounds: () => void): Promise<void> {
  const script = lanes
    .flatMap((lane) => lane.arrivals.map((arrival) => ({ lane, arrival })))
    .sort((a, b) => a.arrival.atMs - b.arrival.atMs);
  for (const lane of lanes) {
    // An emptied lane keeps its height, so that the conversation does not jump.
    lane.element.style.minHeight = `${lane.element.offsetHeight}px`;
    lane.clear();
  }
  const start = performance.now();
  for (const { lane, arrival } of script) {
    if (!signal.aborted) await new Promise((resolve) => setTimeout(resolve, start + arrival.atMs - performance.now()));
    lane.add(arrival);
    onRounds();
  }
  for (const lane of lanes) lane.element.style.minHeight = '';
}

export function verdictOf(drafted: AnswerView, plain: AnswerView): string {
  const text = drafted.tokenIds.join() === plain.tokenIds.join() ? 'The same text' : 'The texts differ';
  if (!drafted.speed || !plain.speed) return `${text}, too short to time.`;
  return `${text}, at ${(drafted.speed / plain.speed).toFixed(2)} times the speed of plain decoding in this run.`;
}
