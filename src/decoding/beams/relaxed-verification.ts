// AtSpeed's relaxed verification (Lin et al., 2025, §3.2), which is lossy. The K beams are sampled, where plain search
// takes the best. Each drafted beam is accepted with the chance p/q, and the residual makes up for too few. This
// departs from Algorithm 2 to mend it: N are drawn, K must be accepted, and each step starts afresh. To keep the list
// near the top, p and q are cut to a step's best 4K, and if more than K are accepted the best are kept, not a random K.

import { draw } from '../acceptance/draws.js';
import type { Uniforms } from '../noise.js';
import { exp } from '../portable-math.js';
import type { Beam } from './search-space.js';

export const relaxedShortlist = (width: number): number => 4 * width;

/** One step of a drafter's search. */
export interface DraftedStep {
  /**
   * The beams, with the drafter's scores. If it sampled them, the rest of its shortlist follows those that it chose.
   */
  readonly beams: Beam[];
  /** How many of the beams, from the first, the drafter went on with. */
  readonly chosen: number;
}

function softmax(beams: readonly Beam[]): number[] {
  const best = Math.max(...beams.map(({ score }) => score));
  const weights = beams.map(({ score }) => exp(score - best));
  const total = weights.reduce((sum, weight) => sum + weight, 0);
  return weights.map((weight) => weight / total);
}

/** Returns the beams that have any weight, in the order in which sampling without replacement draws them. */
export function shuffled(beams: readonly Beam[], uniform: Uniforms, weights = softmax(beams)): Beam[] {
  return draw(weights, beams.length, false, uniform).map((index) => beams[index]!);
}

/**
 * Orders a step's `best` continuations: the accepted drafts, then samples of the residual, and then samples of p. With
 * no draft this is beam sampling.
 */
export function relaxedOrder(
  best: readonly Beam[],
  running: readonly Beam[],
  drafted: DraftedStep | undefined,
  uniform: Uniforms,
): Beam[] {
  const keyOf = ({ tokens }: Beam) => tokens.join();
  const parents = new Set(running.map(keyOf));
  const eligible = drafted?.beams.filter(({ tokens }) => parents.has(tokens.slice(0, -1).join())) ?? [];
  const q = new Map(softmax(eligible).map((chance, index) => [keyOf(eligible[index]!), chance]));
  const p = softmax(best);

  const accepted = new Set<Beam>();
  for (const beam of drafted?.beams.slice(0, drafted.chosen) ?? []) {
    const index = best.findIndex((other) => keyOf(other) === keyOf(beam));
    if (index >= 0 && uniform() * q.get(keyOf(beam))! < p[index]!) accepted.add(best[index]!);
  }
  const residual = best.map((beam, index) => Math.max(0, p[index]! - (q.get(keyOf(beam)) ?? 0)));
  return [
    ...new Set([
      ...best.filter((beam) => accepted.has(beam)),
      ...shuffled(best, uniform, residual),
      ...shuffled(best, uniform, p),
    ]),
  ];
}
