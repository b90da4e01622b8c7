// Compares speculative beam search with plain beam search. They run the same code, so both share their beams' prefixes.
import { setTimeout as sleep } from 'node:timers/promises';
import { OutriderClient } from '../client/client.js';
import type { Recommendations, RecommendRequest } from '../client/types.js';
import { privateSettings } from '../coordinator/settings.js';
import { type LocalStack, startLocalStack } from '../launch/local-stack.js';
import type { Log } from '../services/telemetry/log.js';
import { plainStack } from './configurations.js';
import type { BenchOptions } from './options.js';
import { SETTLE_MS, WARM_UP_PROMPT } from './race.js';
import { type BenchInputs, type BenchSetup, prepareBench } from './setup.js';
import { type Columns, fixed, table } from './table.js';

interface Searcher {
  readonly name: string;
  readonly client: OutriderClient;
  readonly settings: Pick<RecommendRequest, 'verify' | 'draftSteps'>;
}

type Timed = Recommendations & { readonly wallMs: number };

export interface BeamFigures {
  readonly beams: number;
  readonly name: string;
  /** The steps in the mean search, after its first. `acceptedSteps` and `searchMs` leave out the first step too. */
  readonly steps: number;
  readonly acceptedSteps: number;
  readonly searchMs: number;
  readonly speedUp: number;
  /** The speed-up by the wall clock, prefill included. */
  readonly endToEndSpeedUp: number;
  /** The share of plain search's sequences that it found too. */
  readonly recall: number;
  /** The share of the prompts for which its list was exactly plain search's. */
  readonly sameLists: number;
}

export type BeamReport = BenchSetup['heading'] & { readonly prompts: number; readonly rows: BeamFigures[] };

function figuresOf(own: readonly Timed[], plain: readonly Timed[]): Omit<BeamFigures, 'beams' | 'name'> {
  const mean = (all: readonly Timed[], of: (found: Timed, index: number) => number) =>
    all.reduce((sum, found, index) => sum + of(found, index), 0) / all.length;
  const keysOf = ({ sequences }: Timed) => sequences.map(({ tokens }) => tokens.join());
  const searchMs = mean(own, ({ stats }) => stats.searchMs);
  return {
    steps: mean(own, ({ stats }) => stats.steps),
    acceptedSteps: mean(own, ({ stats }) => stats.steps - stats.rounds),
    searchMs,
    speedUp: mean(plain, ({ stats }) => stats.searchMs) / searchMs,
    endToEndSpeedUp: mean(plain, ({ wallMs }) => wallMs) / mean(own, ({ wallMs }) => wallMs),
    recall: mean(
      plain,
      (found, at) => keysOf(found).filter((key) => keysOf(own[at]!).includes(key)).length / found.sequences.length,
    ),
    sameLists: mean(plain, (found, at) => Number(keysOf(found).join(' ') === keysOf(own[at]!).join(' '))),
  };
}

function searchersOf(draft: string, client: OutriderClient, { verify, draftSteps }: BenchOptions): Searcher[] {
  if (draft === 'none') return [{ name: 'plain', client, settings: {} }];
  return verify.flatMap((rule) =>
    draftSteps.map((steps) => ({
      name: [draft, rule, steps !== 'auto' && `${steps} steps`].filter(Boolean).join(', '),
      client,
      settings: { verify: rule, draftSteps: steps === 'auto' ? undefined : steps },
    })),
  );
}

export async function runBeamBench(options: BenchOptions, inputs: BenchInputs, reporter: Log): Promise<BeamReport> {
  const { prompts, heading } = await prepareBench(options, inputs, reporter);
  const service = privateSettings({ allowLossy: ['relaxed'], catalogue: options.catalogue ? [options.catalogue] : [] });
  const shared = { catalogue: [...service.itemLists.keys()][0], maxTokens: options.maxTokens, ignoreEos: true };
  const stacks: LocalStack[] = [];
  const searchers: Searcher[] = [];
  try {
    for (const draft of new Set(['none', ...options.draft])) {
      stacks.push(
        await startLocalStack(
          { ...plainStack(options, options.precision[0]!), draft, schedule: 'serial', service },
          reporter,
        ),
      );
      searchers.push(...searchersOf(draft, new OutriderClient(stacks.at(-1)!.address), options));
    }
    const rows: BeamFigures[] = [];
    for (const beams of options.beams) {
      const found = new Map(searchers.map((searcher) => [searcher, [] as Timed[]]));
      // The first prompt only warms up.
      for (const [index, promptTokens] of [WARM_UP_PROMPT, ...prompts.map(({ tokens }) => tokens)].entries()) {
        for (const at of searchers.keys()) {
          const searcher = searchers[(at + index) % searchers.length]!;
          const request = { ...shared, ...searcher.settings, promptTokens, beams, seed: options.seed + index };
          const start = await sleep(SETTLE_MS).then(() => performance.now());
          const result = await searcher.client.recommend(request);
          if (index > 0) found.get(searcher)!.push({ ...result, wallMs: performance.now() - start });
        }
      }
      for (const [{ name }, own] of found) rows.push({ beams, name, ...figuresOf(own, found.get(searchers[0]!)!) });
      reporter.info(`${beams} beams are done`);
    }
    return { ...heading, prompts: prompts.length, rows };
  } finally {
    for (const { client } of searchers) client.close();
    await Promise.all(stacks.map((stack) => stack.stop()));
  }
}

const COLUMNS: Columns<BeamFigures> = {
  K: (row) => String(row.beams),
  Configuration: (row) => row.name,
  Steps: (row) => fixed(row.steps, 1),
  Accepted: (row) => fixed(row.acceptedSteps, 2),
  'Search ms': (row) => fixed(row.searchMs, 0),
  '× plain': (row) => fixed(row.speedUp, 2),
  'With prefill': (row) => fixed(row.endToEndSpeedUp, 2),
  Recall: (row) => fixed(row.recall, 2),
  'Same list': (row) => fixed(row.sameLists, 2),
};

export function toMarkdown({ model, machine, prompts, rows }: BeamReport): string {
  return `# ${model}, beam search after ${prompts} prompts, on ${machine}\n\n${table(COLUMNS, rows)}`;
}
