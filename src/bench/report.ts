// The main benchmark's report, and its tables in Markdown.
import type { ProcessMemory } from './contestant.js';
import { fallbackText, mirrorText, projectionText } from './mirror/drawing.js';
import type { FallbackCurve } from './mirror/fallbacks.js';
import type { SpeedProjection } from './mirror/projection.js';
import { type Figures, LOOPING_FROM, type Section } from './summary.js';
import { type Columns, fixed, megabytes, table } from './table.js';

export interface Footprint {
  readonly name: string;
  readonly precision: string;
  readonly memory: readonly ProcessMemory[];
  /** The mean KL divergence from our f32, if it was measured. */
  readonly klDivergence: number | undefined;
}

export interface Report {
  readonly model: string;
  readonly machine: string;
  readonly newTokens: number;
  readonly sections: readonly Section[];
  readonly footprints: readonly Footprint[];
  /** The early exit's fallback rates. Like `projection`, it is there only if a configuration used the mirror schedule. */
  readonly fallbacks?: readonly FallbackCurve[];
  readonly projection?: readonly SpeedProjection[];
}

const NAME: Columns<Pick<Figures, 'name' | 'precision'>> = {
  Configuration: ({ name, precision }) => `${precision} ${name}`,
};

const SPEED: Columns<Figures> = {
  ...NAME,
  'Tokens/s': (row) => fixed(row.tokensPerSecond, 1),
  '× plain': (row) => fixed(row.speedUp, 2),
  'Without loops': (row) => fixed(row.speedUpWithoutLoops, 2),
  'With prefill': (row) => fixed(row.endToEndSpeedUp, 2),
  '× best peer': (row) => fixed(row.overBestPeer, 2),
  'Prefill tokens/s': (row) => fixed(row.prefillTokensPerSecond, 0),
  'First token ms': (row) => fixed(row.firstTokenMs, 0),
  τ: (row) => fixed(row.tau, 2),
  Repetition: (row) => fixed(row.selfRepetition, 2),
  Looping: (row) => `${row.loopingTexts}/${row.prompts}`,
  Changed: (row) => (row.changedTexts === undefined ? '' : `${row.changedTexts}/${row.prompts}`),
};

const ROUND: Columns<Figures> = {
  ...NAME,
  'Target pass': ({ roundMs }) => fixed(roundMs?.targetPassMs, 2),
  'Draft passes': ({ roundMs }) => fixed(roundMs?.draftPassMs, 2),
  'Target other': ({ roundMs }) => fixed(roundMs?.targetOtherMs, 2),
  'Draft other': ({ roundMs }) => fixed(roundMs?.draftOtherMs, 2),
  Channel: ({ roundMs }) => fixed(roundMs?.channelMs, 2),
  'Outside passes': ({ roundMs }) => {
    const whole = Object.values(roundMs!).reduce((sum, ms) => sum + ms);
    return `${fixed(100 * (1 - (roundMs!.targetPassMs + roundMs!.draftPassMs) / whole), 1)}%`;
  },
  Grammar: ({ grammarShare }) => (grammarShare ? `${fixed(100 * grammarShare, 1)}%` : ''),
  'Count of draft passes': (row) => fixed(row.draftPasses, 2),
  'Rounds drafted by': (row) =>
    Object.entries(row.roundsByDrafter)
      .map((entry) => entry.join(' '))
      .join(', '),
};

const LIKELIHOOD: Columns<Figures> = {
  ...NAME,
  Relaxed: (row) => fixed(row.relaxed, 3),
  'Log-likelihood a token': (row) => fixed(row.logLikelihood, 3),
  'Shifts measured': ({ coverage }) => fixed(coverage?.tokens, 0),
  'Mean shift': ({ coverage }) => fixed(coverage?.meanShift, 3),
  'Within the bound': ({ coverage }) => fixed(coverage?.withinBound, 2),
  'Within the budget': ({ coverage }) => fixed(coverage?.withinBudget, 2),
};

const FOOTPRINT: Columns<Footprint> = {
  ...NAME,
  'Peak MB (weights and KV cache)': ({ memory }) =>
    memory
      .map(
        ({ process, peakBytes, modelBytes }) =>
          `${process} ${megabytes(peakBytes)}${modelBytes ? ` (${megabytes(modelBytes)})` : ''}`,
      )
      .join(', '),
  'KL from f32': ({ klDivergence }) => fixed(klDivergence, 4),
};

function sectionText({ temperature, overall, categories }: Section): string[] {
  const byCategory = Object.entries(categories).flatMap(([category, rows]) =>
    rows.map((row) => ({ ...row, category })),
  );
  return [
    `## ${temperature === 0 ? 'Greedy' : `Temperature ${temperature}`}`,
    table(SPEED, overall),
    ...(overall.some(({ logLikelihood }) => logLikelihood !== undefined) ? [table(LIKELIHOOD, overall)] : []),
    'Milliseconds in the mean round:',
    table(
      ROUND,
      overall.filter(({ roundMs }) => roundMs),
    ),
    ...mirrorText(overall),
    ...(byCategory.length > overall.length
      ? [table<Figures & { category: string }>({ Category: (row) => row.category, ...SPEED }, byCategory)]
      : []),
  ];
}

export function toMarkdown({ model, machine, newTokens, sections, footprints, fallbacks, projection }: Report): string {
  return [
    `# ${model}, ${newTokens} new tokens, on ${machine}`,
    `A text is looping if its self-repetition is ${LOOPING_FROM} or more, and changed if it differs from plain decoding's.`,
    ...sections.flatMap(sectionText),
    ...(fallbacks ? fallbackText(fallbacks) : []),
    ...(projection ? projectionText(projection) : []),
    '## Memory and fidelity',
    table(FOOTPRINT, footprints),
  ].join('\n\n');
}
