// The two answers run one after the other: at once they would share the target's passes, and tie.
import type { Arrival, Lane } from './lane.js';
import type { Chunk } from './server.js';

/** Fills a lane from a stream, and returns the answer's seed. */
export async function record(lane: Lane, chunks: AsyncIterable<Chunk>, onRounds?: () => void): Promise<number> {
  let [firstAt, seed] = [0, 0];
  for await (const chunk of chunks) {
    firstAt ||= performance.now();
    lane.add({ rounds: chunk.rounds, atMs: performance.now() - firstAt });
    seed = chunk.seed ?? seed;
    onRounds?.();
  }
  return seed;
}

/** Plays lanes again side by side, each at the pace that it came. If it is cut short, the rest comes at once. */
export async function replay(lanes: readonly Lane[], signal: AbortSignal, onRounds: () => void): Promise<void> {
  const script = lanes
    .flatMap((lane) => lane.arrivals.map((arrival): [Lane, Arrival] => [lane, arrival]))
    .sort(([, a], [, b]) => a.atMs - b.atMs);
  for (const lane of lanes) lane.clear();
  const start = performance.now();
  for (const [lane, arrival] of script) {
    if (!signal.aborted) await new Promise((resolve) => setTimeout(resolve, start + arrival.atMs - performance.now()));
    lane.add(arrival);
    onRounds();
  }
}

export function verdictOf(drafted: Lane, plain: Lane): string {
  const text = drafted.tokens.join() === plain.tokens.join() ? 'The same text' : 'The texts differ';
  if (!drafted.speed || !plain.speed) return `${text}, too short to time.`;
  return `${text}, at ${(drafted.speed / plain.speed).toFixed(2)} times the speed of plain decoding.`;
}
