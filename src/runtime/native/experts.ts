// Sends a pass's rows to their experts. The rows are grouped by expert, so each expert's weights are read once.
import { exp } from '../../decoding/portable-math.js';
import type { Experts } from '../../model/families/architecture.js';

/** A visit is one row going to one of its experts. */
export interface ExpertVisits {
  /** How many visits each expert has. */
  readonly counts: Int32Array;
  /** The row of each visit, with all of the first expert's visits first. */
  readonly rows: Int32Array;
  /** For each row in turn, the places of its visits in `rows`, best expert first. */
  readonly places: Int32Array;
  /** The share of its row's output that each of `places` has. */
  readonly shares: Float32Array;
}

/** Fills `best` with the indexes of the highest scores, in falling order. Of equal scores the earlier wins. */
function takeBest(scores: Float32Array, best: Int32Array): void {
  for (let expert = 0; expert < scores.length; expert++) {
    let rank = Math.min(expert, best.length);
    for (; rank > 0 && scores[expert]! > scores[best[rank - 1]!]!; rank--)
      if (rank < best.length) best[rank] = best[rank - 1]!;
    if (rank < best.length) best[rank] = expert;
  }
}

/** `scores` has the router's output for each row. A row's experts and shares depend on its own scores alone. */
export function planVisits(scores: Float32Array, { count, active, normalises }: Experts): ExpertVisits {
  const chosen = new Int32Array((scores.length / count) * active);
  const shares = new Float32Array(chosen.length);
  const counts = new Int32Array(count);
  for (let row = 0; row * count < scores.length; row++) {
    const own = scores.subarray(row * count, (row + 1) * count);
    const best = chosen.subarray(row * active, (row + 1) * active);
    takeBest(own, best);
    const weightOf = (score: number) => exp(score - own[best[0]!]!);
    let total = 0;
    for (const expert of normalises ? best : own.keys()) total += weightOf(own[expert]!);
    for (let rank = 0; rank < active; rank++) {
      shares[row * active + rank] = weightOf(own[best[rank]!]!) / total;
      counts[best[rank]!]!++;
    }
  }
  const next = new Int32Array(count);
  for (let expert = 1; expert < count; expert++) next[expert] = next[expert - 1]! + counts[expert - 1]!;
  const places = chosen.map((expert) => next[expert]!++);
  const rows = new Int32Array(places.length);
  for (let visit = 0; visit < places.length; visit++) rows[places[visit]!] = Math.floor(visit / active);
  return { counts, rows, places, shares };
}
