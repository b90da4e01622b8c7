// The part of the report that is about the mirror schedule: its tables, and a round drawn in text.
import type { Activity } from '../../services/grpc/messages.js';
import type { Figures } from '../summary.js';
import { type Columns, fixed, table } from '../table.js';
import { type FallbackCurve, KAPPAS } from './fallbacks.js';
import { ASSUMPTIONS, type SpeedProjection } from './projection.js';
import type { TimedRound } from './rounds.js';

const WIDTH = 90;
const BAR_CELLS = 10;
const LEGEND =
  'P prefix (with no exit, the whole pass), E exit, S suffix, C commit; R and r rollout passes, D and d passes that the target waits for';

const percent = (share: number) => `${(100 * share).toFixed(0)}%`;

/** Draws a round as a line for each device, in which a letter stands for each kind of activity. */
function drawRound({ startMs, endMs, target, drafter }: TimedRound): string {
  const line = (activities: readonly Activity[], alternate: boolean) =>
    Array.from({ length: WIDTH }, (_, column) => {
      const [from, to] = [column, column + 1].map((edge) => startMs + ((endMs - startMs) * edge) / WIDTH);
      // The latest to start wins a cell, so that a short one shows.
      const index = activities.findLastIndex((each) => each.startMs < to! && each.endMs > from!);
      const letter = activities[index]?.kind[0] ?? ' ';
      return alternate && index % 2 === 1 ? letter : letter.toUpperCase();
    }).join('');
  const axis = `0${`${(endMs - startMs).toFixed(1)} ms`.padStart(WIDTH + 1)}`;
  return [`target  |${line(target, false)}|`, `drafter |${line(drafter, true)}|`, `        ${axis}`].join('\n');
}

const reuse =
  (part: Exclude<keyof NonNullable<NonNullable<Figures['mirror']>['reuse']>, 'typical'>) => (row: Figures) =>
    fixed(row.mirror!.reuse?.[part], 1);

const MIRROR: Columns<Figures> = {
  Configuration: ({ name, precision }) => `${precision} ${name}`,
  Hit: ({ mirror }) => percent(mirror!.hit),
  Late: ({ mirror }) => percent(mirror!.late),
  Fallback: ({ mirror }) => percent(mirror!.fallback),
  Prefix: reuse('prefixMs'),
  Exit: reuse('exitMs'),
  Suffix: reuse('suffixMs'),
  Draft: reuse('draftMs'),
  Verdict: reuse('verdictMs'),
  'Eq. 10': reuse('equationMs'),
  'Started at once': reuse('eagerMs'),
  Measured: reuse('measuredMs'),
};

export function mirrorText(figures: readonly Figures[]): string[] {
  const rows = figures.filter(({ mirror }) => mirror);
  if (rows.length === 0) return [];
  const drawings = rows.flatMap(({ name, precision, mirror }) =>
    mirror!.reuse ? [`${precision} ${name}\n${drawRound(mirror!.reuse.typical)}`] : [],
  );
  return [
    'How the mirror rounds ended; then, in milliseconds, the mean round that ended in reuse, as predicted from its parts and as measured:',
    table(MIRROR, rows),
    ...(drawings.length > 0
      ? [`The median of those rounds (${LEGEND}):`, `\`\`\`\n${drawings.join('\n\n')}\n\`\`\``]
      : []),
  ];
}

export function fallbackText(curves: readonly FallbackCurve[]): string[] {
  const bar = (rate: number) => `${'█'.repeat(Math.round(BAR_CELLS * rate)).padEnd(BAR_CELLS, '░')} ${percent(rate)}`;
  const columns: Columns<FallbackCurve> = {
    Exit: ({ layer, layers }) => `${layer} of ${layers}`,
    Adapter: ({ trained }) => (trained ? 'trained' : 'none'),
    ...Object.fromEntries(KAPPAS.map((kappa, at) => [`κ = ${kappa}`, ({ rates }: FallbackCurve) => bar(rates[at]!)])),
  };
  return [
    '## Fallbacks by κ and exit depth',
    "How often the token that ends a round is not among the exit's best κ, on the first mirror configuration's rounds at the last temperature:",
    table(columns, curves),
  ];
}

export function projectionText(rows: readonly SpeedProjection[]): string[] {
  const columns: Columns<SpeedProjection> = {
    'Target, drafter': ({ name }) => name,
    'Target ms': ({ targetMs }) => fixed(targetMs, 1),
    'Draft ms': ({ draftMs }) => fixed(draftMs, 1),
    'Serial × plain': ({ serial }) => fixed(serial, 2),
    'Mirror × plain': ({ mirror }) => fixed(mirror, 2),
  };
  return ['## A projection, not a measurement', `Eq. 10 for ${ASSUMPTIONS}:`, table(columns, rows)];
}
