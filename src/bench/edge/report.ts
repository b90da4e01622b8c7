import type { Contestant } from '../contestant.js';
import type { RaceResult } from '../race.js';
import type { BenchSetup } from '../setup.js';
import { type Figures, summarise } from '../summary.js';
import { type Columns, fixed, table } from '../table.js';
import type { OfflineFigures, OutageFigures } from './offline.js';

export interface LinkFigures extends Figures {
  /** The target's passes for each text, after its first token. */
  readonly passes: number;
  /** The bytes that go up the link for each of those passes, including framing and a share of the prompt. */
  readonly bytesUp: number;
  readonly bytesDown: number;
}

export type EdgeReport = BenchSetup['heading'] & {
  readonly links: readonly {
    readonly network: string;
    readonly temperature: number;
    readonly figures: LinkFigures[];
  }[];
  /** The figures for texts that were finished offline, at the last temperature. */
  readonly offline: readonly OfflineFigures[];
  readonly outages: readonly OutageFigures[];
};

export function linkSections(all: readonly Contestant[], results: readonly RaceResult[]): EdgeReport['links'] {
  return [...new Set(all.map(({ device }) => device!))].flatMap((network) => {
    const contestants = all.filter(({ device }) => device === network);
    const sections = summarise(
      contestants,
      results.filter(({ contestant }) => contestant.device === network),
    );
    return sections.map(({ temperature, overall }) => {
      const figures = overall.map((each, index) => {
        const own = results.filter(
          (result) => result.contestant === contestants[index] && result.temperature === temperature,
        );
        const sum = (of: (result: RaceResult) => number) => own.reduce((total, result) => total + of(result), 0);
        const passes = sum(({ rounds }) => rounds);
        const bytesUp = sum(({ bytes }) => bytes!.up) / passes;
        const bytesDown = sum(({ bytes }) => bytes!.down) / passes;
        return { ...each, passes: passes / own.length, bytesUp, bytesDown };
      });
      return { network, temperature, figures };
    });
  });
}

const LINK_COLUMNS: Columns<LinkFigures> = {
  Client: ({ name }) => name,
  'Tokens/s': ({ tokensPerSecond }) => fixed(tokensPerSecond, 1),
  '× plain': ({ speedUp }) => fixed(speedUp, 2),
  'Without loops': ({ speedUpWithoutLoops }) => fixed(speedUpWithoutLoops, 2),
  'With prefill': ({ endToEndSpeedUp }) => fixed(endToEndSpeedUp, 2),
  τ: ({ tau }) => fixed(tau, 2),
  Passes: ({ passes }) => fixed(passes, 0),
  'Bytes up': ({ bytesUp }) => fixed(bytesUp, 0),
  'Bytes down': ({ bytesDown }) => fixed(bytesDown, 0),
  Changed: ({ changedTexts }) => fixed(changedTexts, 0),
};

const OUTAGE_COLUMNS: Columns<OutageFigures> = {
  Drafter: ({ drafter }) => drafter,
  Mode: ({ mode }) => mode,
  Outages: ({ outages }) => fixed(outages, 0),
  Changed: ({ changedTexts }) => fixed(changedTexts, 0),
};

function offlineTable(figures: readonly OfflineFigures[]): string {
  const columns: Columns<string> = { Drafter: (drafter) => drafter };
  for (const after of new Set(figures.map((each) => each.after))) {
    columns[`After ${after}`] = (drafter) => {
      const cell = figures.find((each) => each.after === after && each.drafter === drafter)!;
      return `${fixed(cell.logLikelihood, 2)} (${fixed(cell.selfRepetition, 1)})`;
    };
  }
  return table(columns, [...new Set(figures.map(({ drafter }) => drafter))]);
}

export function toMarkdown({ model, newTokens, machine, links, offline, outages }: EdgeReport): string {
  return [
    `# ${model}, ${newTokens} new tokens, on ${machine}`,
    ...links.flatMap(({ network, temperature, figures }) => [
      `## Over ${network}, at temperature ${temperature}`,
      table(LINK_COLUMNS, figures),
    ]),
    ...(offline.length > 0 ? ['## Finished offline: log-likelihood a token (repetition)', offlineTable(offline)] : []),
    ...(outages.length > 0 ? ['## After an outage', table(OUTAGE_COLUMNS, outages)] : []),
  ].join('\n\n');
}
