// Cuts the target's and the drafter's timelines into rounds, and works out the mirror schedule's figures from them.

import { median } from '../../decoding/median.js';
import { eagerRoundMs, mirrorRoundMs, type RoundParts } from '../../decoding/mirror-latency.js';
import type { Activity } from '../../services/grpc/messages.js';
import type { Timelines } from '../contestant.js';

/** A round, from the start of one of the target's passes to the start of the next. */
export interface TimedRound extends Timelines {
  readonly startMs: number;
  readonly endMs: number;
  /** The rendezvous by which the next pass got its tree, such as `RENDEZVOUS_HIT`. */
  readonly ending: string;
}

export interface MirrorFigures {
  /** The share of the rounds whose branch came in time. `late` ones came late, and `fallback` ones were drafted afresh. */
  readonly hit: number;
  readonly late: number;
  readonly fallback: number;
  /** Means over the rounds that reused a branch, in time or late. It is undefined if none did. */
  readonly reuse?: RoundParts & { equationMs: number; eagerMs: number; measuredMs: number; typical: TimedRound };
}

const lengthOf = ({ startMs, endMs }: Pick<Activity, 'startMs' | 'endMs'>) => endMs - startMs;
const totalOf = (activities: readonly Activity[], kind?: string) =>
  activities.reduce((sum, activity) => sum + (kind && activity.kind !== kind ? 0 : lengthOf(activity)), 0);

function roundsOf({ target, drafter }: Timelines): TimedRound[] {
  const passes = target.filter(({ kind }) => kind === 'prefix');
  return passes.slice(1).map(({ startMs: endMs, note: ending }, index) => {
    const { startMs } = passes[index]!;
    const within = (activity: Activity) => activity.endMs > startMs && activity.startMs < endMs;
    return { startMs, endMs, ending, target: target.filter(within), drafter: drafter.filter(within) };
  });
}

/** Returns how many tokens each pass committed, starting with the pass that ended the prefill. */
export function stepLengths({ target }: Timelines): number[] {
  return target.flatMap(({ kind, note }) => (kind === 'commit' && Number(note)) || []);
}

/** Returns undefined if no rollouts ran. */
export function mirrorFigures(timelines: readonly Timelines[]): MirrorFigures | undefined {
  const rounds = timelines.flatMap(roundsOf);
  const endingIn = (name: string) => rounds.filter(({ ending }) => ending === `RENDEZVOUS_${name}`);
  const hits = endingIn('HIT');
  const late = endingIn('LATE');
  const misses = endingIn('MISS');
  const reused = [...hits, ...late];
  const count = hits.length + late.length + misses.length;
  if (count === 0) return undefined;
  const shares = { hit: hits.length / count, late: late.length / count, fallback: misses.length / count };
  if (reused.length === 0) return shares;
  // In a hit the target waits for no draft, so the time outside its own work is that of sending the verdict.
  const sendMs = hits.length > 0 ? median(hits.map((round) => lengthOf(round) - totalOf(round.target))) : 0;
  const parts = reused.map(({ target, drafter, endMs }): RoundParts => {
    const done = drafter.filter((pass) => pass.endMs <= endMs);
    return {
      prefixMs: totalOf(target, 'prefix'),
      exitMs: totalOf(target, 'exit'),
      suffixMs: totalOf(target, 'suffix'),
      draftMs: totalOf(done),
      verdictMs: totalOf(target, 'commit') + sendMs,
    };
  });
  const mean = (values: readonly number[]) => values.reduce((sum, value) => sum + value) / values.length;
  const means = Object.keys(parts[0]!).map((part) => [part, mean(parts.map((each) => each[part as keyof RoundParts]))]);
  const reuse = {
    ...(Object.fromEntries(means) as RoundParts),
    equationMs: mean(parts.map(mirrorRoundMs)),
    eagerMs: mean(parts.map(eagerRoundMs)),
    measuredMs: mean(reused.map(lengthOf)),
    typical: reused.toSorted((a, b) => lengthOf(a) - lengthOf(b))[reused.length >> 1]!,
  };
  return { ...shares, reuse };
}
