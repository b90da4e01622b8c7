// AtSpeed's relaxed verification (Lin et al., 2025, §3.2), lossy. Beams are sampled, not the best: each drafted one is
// accepted with the chance p/q, and the residual makes up for too few. Algorithm 2 is mended: N are drawn, K must be
// accepted, and each step starts afresh. To keep the list near the top, p and q are cut to a step's best 4K, and of
// more than K that are accepted the best are kept, not a random K.

import { draw } from '../acceptance/draws.js';
import type { Uniforms } from '../noise.js';
import { exp } from '../portable-math.js';
import type { Beam } from './search-space.js';

export const relaxedShortlist = (width: number): number => 4 * width;

/** One step of a drafter's search. */
export interface DraftedStep {
  /** With its own scores. The rest of its shortlist follows those that it chose, if it sampled them. */
  readonly beams: Beam[];
  readonly chosen: number;
}

function softmax(beams: readonly Beam[]): number[] {
  const best = Math.max(...beams.map(({ score }) => score));
  const weights = beams.map(({ score }) => exp(score - best));
  const total = weights.reduce((sum, weight) => sum + weight, 0);
  return weights.map((weight) => weight / total);
}

/** Those with any weight, drawn without replacement. */
export function shuffled(beams: readonly Beam[], uniform: Uniforms, weights = softmax(beams)): Beam[] {
  return draw(weights, beams.length, false, uniform).map((index) => beams[index]!);
}

/** With no draft this is beam sampling. */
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
