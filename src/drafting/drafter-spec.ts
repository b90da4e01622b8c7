// Turns `--draft` into the drafters that a worker is to load. This loads no model.

import fs from 'node:fs';
import path from 'node:path';
import type { Side } from '../decoding/routing/replay.js';
import { invalid, OutriderError } from '../errors.js';
import { withCheckpoint } from '../model/checkpoint/checkpoint.js';
import { type ModelSource, TOKENIZER } from '../model/checkpoint/layout.js';
import { warnOfUntiedHead } from '../model/checkpoint/stored-head.js';
import type { Device } from '../model/device.js';
import { readArchitecture } from '../model/families/index.js';
import { type EngineName, isQuantised, type Precision } from '../model/settings.js';
import { isSpeculator } from '../model/speculator/layout.js';
import { SpdDrafter } from '../model/speculator/spd.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import { capabilitiesOf } from '../runtime/engine.js';
import { checkShardCount } from '../runtime/parallel/megatron.js';
import { exportsCache, type RunnerSpec, type SpeculatorSpec } from '../runtime/runner-spec.js';
import { reportDamagedNetworks } from '../runtime/speculators/cached-networks.js';
import { checkCorpus } from './corpus.js';
import type { DrafterContext } from './drafter.js';
import {
  BUILT_IN_DRAFTERS,
  type BuiltInDrafter,
  isBuiltIn,
  isCombined,
  isModule,
  STACKED,
  WITH_READER,
  withoutReader,
} from './drafter-names.js';
import type { SpectraSettings } from './drafters/spectra.js';
import type { Route } from './drafters/whiflash.js';
import {
  findDrafter,
  findSpeculator,
  isSpd,
  readsCache,
  type Search,
  SHIPPED_KINDS,
  shippedFor,
} from './find-speculator.js';
import { findRouter, type RouterChoice } from './whiflash/find-router.js';

export interface TrainedSpec extends SpeculatorSpec {
  readonly kind: 'speculator';
  readonly name: string;
  readonly target: Pick<RunnerSpec, 'source' | 'cacheDir'>;
  readonly engine: EngineName;
  readonly threads: number;
  /** Whether READER's retrieval helps it. */
  readonly reader: boolean;
}

export type DrafterSpec =
  | { readonly kind: 'ngram' }
  | ({ readonly kind: 'spectra' } & SpectraSettings)
  | {
      readonly kind: 'self' | 'model';
      readonly name: string;
      readonly runner: RunnerSpec;
      /** It drafts for this drafter. */
      readonly helper?: TrainedSpec | undefined;
    }
  | { readonly kind: 'spd'; readonly name: string; readonly runner: RunnerSpec; readonly streams: number }
  | TrainedSpec
  | ({ readonly kind: 'whiflash'; readonly route: Route } & Record<Side, TrainedSpec>)
  | { readonly kind: 'module'; readonly file: string };

/** All that a draft worker is started with. */
export interface DraftingSpec {
  readonly drafters: readonly DrafterSpec[];
  readonly context: DrafterContext;
  readonly engine: EngineName;
  readonly device?: Device | undefined;
  /** The file that retrieval searches, besides each sequence's own text. */
  readonly corpus?: string | undefined;
}

export interface DraftChoice extends Search {
  readonly draft: string;
  readonly precision: Precision | undefined;
  readonly engine: EngineName;
  readonly threads: number;
  readonly device?: Device;
  /** How many processes a model is split over. */
  readonly shards?: number;
  readonly streams?: number | undefined;
  readonly spectra?: SpectraSettings;
  readonly router?: RouterChoice;
  readonly corpus?: string | undefined;
  readonly target: RunnerSpec;
}

function runnerOf(source: ModelSource, precision: Precision, choice: DraftChoice): RunnerSpec {
  const { engine, threads, device, shards, target } = choice;
  return {
    source,
    precision,
    role: 'drafter',
    engine,
    threads,
    device,
    shards,
    sequences: target.sequences,
    cacheDir: target.cacheDir,
  };
}

function modelOf(source: ModelSource, precision: Precision, choice: DraftChoice): RunnerSpec {
  checkShardCount(readArchitecture(source), choice.shards ?? 1, '--draft-tensor-parallel', source.name);
  return runnerOf(source, precision, choice);
}

function self(choice: DraftChoice): DrafterSpec & { kind: 'self' } {
  const { target, precision = isQuantised(target.precision) ? 'q4' : 'q8' } = choice;
  return { kind: 'self', name: 'self', runner: modelOf(target.source, precision, choice) };
}

function spd(source: ModelSource, choice: DraftChoice): DrafterSpec {
  const { draft: name, target, precision = 'q8', shards = 1 } = choice;
  const trained = withCheckpoint(target.source, (checkpoint) => new SpdDrafter(source, checkpoint));
  trained.close();
  const { streams = trained.streams } = choice;
  if (streams > trained.streams) throw invalid(`--draft-streams must be at most ${trained.streams}, which ${name} has`);
  if (shards !== 1 && shards !== trained.tracks)
    throw invalid(`--draft-tensor-parallel must be 1 or ${trained.tracks}, the tracks of ${name}, not ${shards}`);
  return { kind: 'spd', name, streams, runner: { ...runnerOf(source, precision, choice), draftsFor: target.source } };
}

/** Why a speculator cannot draft here, if it cannot. */
function obstacle(source: ModelSource, choice: DraftChoice): string | undefined {
  if (!capabilitiesOf(choice, choice.shards).runsSpeculators)
    return 'runs only on the CPU, in one process and without buckets';
  return readsCache(source) && !exportsCache(choice.target)
    ? "reads the target's keys and values, which are out of reach in shards and on WebGPU"
    : undefined;
}

function trained(name: string, source: ModelSource, reader: boolean, choice: DraftChoice): TrainedSpec {
  const { target, precision = 'q8', engine, threads } = choice;
  const problem = obstacle(source, choice);
  if (problem) throw invalid(`the speculator in --draft ${name} ${problem}`);
  return { kind: 'speculator', name, source, precision, target, engine, threads, reader };
}

async function whiflash(choice: DraftChoice): Promise<DrafterSpec> {
  const { pair, route } = await findRouter(choice.router ?? {}, choice);
  const side = (name: Side) => trained(name, pair[name], true, choice);
  return { kind: 'whiflash', route, eagle: side('eagle'), block: side('block') };
}

async function auto(choice: DraftChoice): Promise<DrafterSpec[]> {
  const { source, precision } = choice.target;
  const usable = shippedFor(source).filter((found) => !obstacle(found, choice));
  const shipped = usable.map((found) => trained(found.name, found, true, choice));
  const routes = choice.router?.file !== undefined || usable.some(({ name }) => name === 'block');
  const routed = routes ? [await whiflash(choice)] : [];
  // Beside a quantised target, self's passes cost nearly as much as the target's, so it is not worth loading.
  // Nor is it stacked on a speculator: on a CPU the rows that ride along cost as much as the passes they save.
  const spectra = { kind: 'spectra', ...choice.spectra, onRequest: true } as const;
  return [spectra, { kind: 'ngram' }, ...(isQuantised(precision) ? [] : [self(choice)]), ...routed, ...shipped];
}

const BUILT_IN: Record<BuiltInDrafter, (choice: DraftChoice) => DrafterSpec[] | Promise<DrafterSpec[]>> = {
  none: () => [],
  ngram: () => [{ kind: 'ngram' }],
  spectra: ({ spectra }) => [{ kind: 'spectra', ...spectra }],
  self: (choice) => [self(choice)],
  whiflash: async (choice) => [{ kind: 'ngram' }, await whiflash(choice)],
  auto,
};

/** Siblings usually have the very same file, which spares a tenth of a warm start in building both tokenizers. */
function shareTokenizer(a: ModelSource, b: ModelSource): boolean {
  const files = [a, b].map(({ folder }) => path.join(folder, TOKENIZER));
  if (files.every(fs.existsSync) && fs.readFileSync(files[0]!).equals(fs.readFileSync(files[1]!))) return true;
  return new Tokenizer(a).matches(new Tokenizer(b));
}

async function stored(choice: DraftChoice): Promise<DrafterSpec> {
  // On the native engine a pass is bound by memory, so a model in q4 saves more time than it loses in guesses.
  const { draft, precision = choice.engine === 'native' ? 'q4' : 'q8', target } = choice;
  const source = await findDrafter(draft, choice).catch((error) => {
    if (!(error instanceof OutriderError) || error.code !== 'NOT_FOUND' || SHIPPED_KINDS.includes(draft)) throw error;
    throw new OutriderError(
      'NOT_FOUND',
      `the drafter is not one of ${BUILT_IN_DRAFTERS.join(', ')}, and ${error.message}`,
    );
  });
  if (isSpd(source)) return spd(source, choice);
  if (isSpeculator(source)) return trained(draft, source, false, choice);
  readArchitecture(source);
  if (!shareTokenizer(source, target.source)) {
    throw new OutriderError(
      'FAILED_PRECONDITION',
      `drafter ${draft} and target ${target.source.name} have different tokenizers`,
    );
  }
  warnOfUntiedHead(source, target.cacheDir, choice.reporter);
  return { kind: 'model', name: draft, runner: modelOf(source, precision, choice) };
}

/** `self+SPECULATOR`, `SPECULATOR+reader`, or both. */
async function combined(choice: DraftChoice): Promise<DrafterSpec[]> {
  const { draft: name } = choice;
  const [stacked, reader] = [name.startsWith(STACKED), name.endsWith(WITH_READER)];
  const core = withoutReader(name).slice(stacked ? STACKED.length : 0);
  if (core === 'whiflash' && !stacked) throw invalid("whiflash's drafters have +reader already; give --draft whiflash");
  if (core === '' || isBuiltIn(core))
    throw invalid(`--draft ${name} must name a trained drafter, as eagle+reader does`);
  const speculator = trained(name, await findSpeculator(core, choice), reader, choice);
  const drafter = stacked ? { ...self(choice), name, helper: speculator } : speculator;
  // Retrieval still pays in rounds where the speculator's passes would not.
  return reader ? [{ kind: 'ngram' }, drafter] : [drafter];
}

async function draftersOf(choice: DraftChoice): Promise<DrafterSpec[]> {
  const { draft } = choice;
  if (isModule(draft)) {
    if (!fs.existsSync(draft)) throw new OutriderError('NOT_FOUND', `drafter module ${draft} was not found`);
    return [{ kind: 'module', file: path.resolve(draft) }];
  }
  if (isCombined(draft) && !fs.existsSync(draft)) return combined(choice);
  return isBuiltIn(draft) ? BUILT_IN[draft](choice) : [await stored(choice)];
}

/** The speculators that a drafter runs. */
function trainedParts(spec: DrafterSpec): TrainedSpec[] {
  if (spec.kind === 'whiflash') return [spec.eagle, spec.block];
  if (spec.kind === 'speculator') return [spec];
  return 'helper' in spec && spec.helper ? [spec.helper] : [];
}

function distinct(specs: readonly SpeculatorSpec[]): SpeculatorSpec[] {
  return [...new Map(specs.map(({ source, precision }) => [source.folder, { source, precision }])).values()];
}

export async function chooseDrafters(choice: DraftChoice): Promise<DraftingSpec> {
  const { source } = choice.target;
  const context = { folder: source.folder, vocabSize: readArchitecture(source).vocabSize };
  const drafters = await draftersOf(choice);
  const { cacheDir } = choice.target;
  const speculators = distinct(drafters.flatMap(trainedParts));
  reportDamagedNetworks({ source, cacheDir, engine: choice.engine, speculators }, choice.reporter);
  const routing = choice.router?.file ?? choice.router?.threshold;
  if (routing !== undefined && drafters.length > 0 && !drafters.some(({ kind }) => kind === 'whiflash'))
    choice.reporter.info(
      `--router and --route-threshold are for whiflash, and have no effect on --draft ${choice.draft}`,
    );
  const corpus = drafters.length > 0 ? choice.corpus : undefined;
  if (corpus) checkCorpus(corpus, source, new Tokenizer(source));
  return { context, drafters, engine: choice.engine, device: choice.device, corpus: corpus && path.resolve(corpus) };
}

/** Those whose features the target must make. */
export function speculatorsOf({ drafters }: DraftingSpec): SpeculatorSpec[] {
  return distinct(drafters.flatMap((spec) => (spec.kind === 'whiflash' ? [spec.eagle] : trainedParts(spec))));
}
