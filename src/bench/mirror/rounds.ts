// What the two devices' timelines say of the rounds.

import { median } from '../../decoding/median.js';
import { eagerRoundMs, mirrorRoundMs, type RoundParts } from '../../decoding/mirror-latency.js';
import type { Activity } from '../../services/grpc/messages.js';
import type { Timelines } from '../contestant.js';

/** From the start of one of the target's passes to the start of the next. */
export interface TimedRound extends Timelines {
  readonly startMs: number;
  readonly endMs: number;
  /** How the next pass came by its tree. */
  readonly ending: string;
}

export interface MirrorFigures {
  /** Shares of the rounds. */
  readonly hit: number;
  readonly late: number;
  readonly fallback: number;
  /** Means over the rounds that ended in reuse. Undefined if none did. */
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

/** The tokens that each pass committed, the prompt's included. */
export function stepLengths({ target }: Timelines): number[] {
  return target.flatMap(({ kind, note }) => (kind === 'commit' && Number(note)) || []);
}

/** Undefined if no rollouts ran. */
export function mirrorFigures(timelines: readonly Timelines[]): MirrorFigures | undefined {
  const rounds = timelines.flatMap(roundsOf);
  const [hits = [], late = [], misses = []] = ['HIT', 'LATE', 'MISS'].map((name) =>
    rounds.filter(({ ending }) => ending === `RENDEZVOUS_${name}`),
  );
  const [reused, count] = [[...hits, ...late], hits.length + late.length + misses.length];
  if (count === 0) return undefined;
  const shares = { hit: hits.length / count, late: late.length / count, fallback: misses.length / count };
  if (reused.length === 0) return shares;
  // What is left of a hit is the verdict's way to the wire.
  const sendMs = hits.length > 0 ? median(hits.map((round) => lengthOf(round) - totalOf(round.target))) : 0;
  const parts = reused.map(({ target, drafter, endMs }): RoundParts => {
    const [prefixMs = 0, exitMs = 0, suffixMs = 0, commitMs = 0] = ['prefix', 'exit', 'suffix', 'commit'].map((kind) =>
      totalOf(target, kind),
    );
    const done = drafter.filter((pass) => pass.endMs <= endMs);
    return { prefixMs, exitMs, suffixMs, draftMs: totalOf(done), verdictMs: commitMs + sendMs };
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
