import { make } from './dom.js';
import type { InspectedRound, WorkSpan } from './wire.js';

/** How many rounds show around the chosen one. */
const SHOWN = 5;
const DEVICES = { target: 'Target', drafter: 'Drafter' } as const;
const KINDS: Record<string, string> = {
  prefill: 'reading the prompt',
  prefix: 'checking and writing',
  suffix: 'checking and writing',
  exit: 'early exit',
  commit: 'sampling',
  draft: 'guessing',
  rollout: 'guessing ahead',
};

const endOf = (round: InspectedRound | undefined) => round?.timeline.target.at(-1)?.end_ms ?? 0;

/**
 * Returns the range of rounds in this one's attempt. They share a clock, which restarts when a sequence moves to
 * another target.
 */
function attemptAround(rounds: readonly InspectedRound[], index: number): [number, number] {
  const starts = (at: number) => at === 0 || at === rounds.length || endOf(rounds[at]) < endOf(rounds[at - 1]);
  let first = index;
  let end = index + 1;
  while (!starts(first)) first--;
  while (!starts(end)) end++;
  return [first, end];
}

/** Draws what each device did around one round, to scale. A round lasts from the verdict before it to its own. */
export function drawTimeline(all: readonly InspectedRound[], picked: number): HTMLElement[] {
  const [first, end] = attemptAround(all, picked);
  const rounds = all.slice(first, end);
  const index = picked - first;
  const from = Math.max(0, Math.min(index - (SHOWN >> 1), rounds.length - SHOWN));
  const startMs = endOf(rounds[from - 1]);
  const endMs = endOf(rounds.slice(from, from + SHOWN).at(-1));
  if (endMs <= startMs) return [];
  const clipped = (start: number, stop: number) => Math.max(0, Math.min(stop, endMs) - Math.max(start, startMs));
  const lengthOf = ({ start_ms, end_ms }: WorkSpan) => clipped(start_ms, end_ms);
  const placed = (className: string, start: number, stop: number) => {
    const bar = make('span', className);
    bar.style.left = `${(100 * Math.max(0, start - startMs)) / (endMs - startMs)}%`;
    bar.style.width = `${(100 * clipped(start, stop)) / (endMs - startMs)}%`;
    return bar;
  };

  const kinds = new Map<string, string>();
  const tracks = Object.entries(DEVICES).flatMap(([device, name]) => {
    const shown = rounds.flatMap(({ timeline }) => timeline[device as keyof typeof DEVICES]).filter(lengthOf);
    const bars = shown.map(({ kind, start_ms, end_ms }) => {
      const known = Object.hasOwn(KINDS, kind);
      const meaning = known ? KINDS[kind]! : kind;
      const className = known ? `bar ${kind}` : 'bar';
      kinds.set(meaning, className);
      const title = `${meaning}, ${(end_ms - start_ms).toFixed(1)} ms`;
      return Object.assign(placed(className, start_ms, end_ms), { title });
    });
    const busy = (100 * shown.reduce((sum, stretch) => sum + lengthOf(stretch), 0)) / (endMs - startMs);
    const now = placed('now', endOf(rounds[index - 1]), endOf(rounds[index]));
    return [
      make('div', 'device', name, make('small', '', `${busy.toFixed(0)}% busy`)),
      make('div', `track ${device}`, now, ...bars),
    ];
  });
  const axis = make('div', 'axis', ...[startMs, endMs].map((ms) => make('span', '', `${ms.toFixed(0)} ms`)));
  const keys = [...kinds].map(([meaning, className]) => make('li', '', make('span', className), meaning));
  return [make('div', 'tracks', ...tracks, axis), make('ul', 'legend', ...keys)];
}
