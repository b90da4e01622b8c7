// Turns `--draft` into the drafters that a worker is to load. This loads no model.
import fs from 'node:fs';
import path from 'node:path';
import { invalid, OutriderError } from '../errors.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { readArchitecture } from '../model/families/index.js';
import type { RunnerSpec, SpeculatorSpec } from '../model/runner-spec.js';
import type { Precision } from '../model/settings.js';
import { isSpeculator } from '../model/speculator/layout.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import { checkCorpus } from './corpus.js';
import type { DrafterContext } from './drafter.js';
import { findDrafter, findSpeculator, type Search, SHIPPED_KINDS, shippedFor } from './find-speculator.js';

export interface TrainedSpec extends SpeculatorSpec {
  readonly kind: 'speculator';
  readonly name: string;
  readonly target: Pick<RunnerSpec, 'source' | 'cacheDir'>;
  readonly threads: number;
  /** Whether READER's retrieval helps it. */
  readonly reader: boolean;
}

export type DrafterSpec =
  | { readonly kind: 'ngram' }
  | {
      readonly kind: 'self' | 'model';
      readonly name: string;
      readonly runner: RunnerSpec;
      /** It drafts for this drafter. */
      readonly helper?: TrainedSpec | undefined;
    }
  | TrainedSpec
  | { readonly kind: 'module'; readonly file: string };

/** All that a draft worker is started with. */
export interface DraftingSpec {
  readonly drafters: readonly DrafterSpec[];
  readonly context: DrafterContext;
  /** The file that retrieval searches, besides each sequence's own text. */
  readonly corpus?: string | undefined;
}

export interface DraftChoice extends Search {
  readonly draft: string;
  readonly precision: Precision | undefined;
  readonly threads: number;
  readonly corpus?: string | undefined;
  readonly target: RunnerSpec;
}

const [STACKED, WITH_READER] = ['self+', '+reader'];

function self({ target, precision, threads }: DraftChoice): DrafterSpec & { kind: 'self' } {
  const lower = target.precision === 'f32' ? 'q8' : 'q4';
  return {
    kind: 'self',
    name: 'self',
    runner: { ...target, role: 'drafter', precision: precision ?? lower, threads },
  };
}

function trained(name: string, source: ModelSource, reader: boolean, choice: DraftChoice): TrainedSpec {
  const { target, precision = 'q8', threads } = choice;
  return { kind: 'speculator', name, source, precision, target, threads, reader };
}

function auto(choice: DraftChoice): DrafterSpec[] {
  const { source, precision } = choice.target;
  const shipped = shippedFor(source).map((found) => trained(found.name, found, true, choice));
  // Beside a quantised target, self's passes cost nearly as much as the target's, so it is not worth loading.
  // Nor is it stacked on a speculator: on a CPU the rows that ride along cost as much as the passes they save.
  return [{ kind: 'ngram' }, ...(precision === 'f32' ? [self(choice)] : []), ...shipped];
}

const NAMED = new Map<string, (choice: DraftChoice) => DrafterSpec[]>([
  ['none', () => []],
  ['ngram', () => [{ kind: 'ngram' }]],
  ['self', (choice) => [self(choice)]],
  ['auto', auto],
]);

async function stored(choice: DraftChoice): Promise<DrafterSpec> {
  const { draft, precision = 'q8', threads, target } = choice;
  const source = await findDrafter(draft, choice).catch((error) => {
    if (!(error instanceof OutriderError) || error.code !== 'NOT_FOUND' || SHIPPED_KINDS.includes(draft)) throw error;
    throw new OutriderError(
      'NOT_FOUND',
      `the drafter is not one of ${[...NAMED.keys()].join(', ')}, and ${error.message}`,
    );
  });
  if (isSpeculator(source)) return trained(draft, source, false, choice);
  readArchitecture(source);
  if (!new Tokenizer(source).matches(new Tokenizer(target.source))) {
    throw new OutriderError(
      'FAILED_PRECONDITION',
      `drafter ${draft} and target ${target.source.name} have different tokenizers`,
    );
  }
  return { kind: 'model', name: draft, runner: { ...target, source, role: 'drafter', precision, threads } };
}

/** `self+SPECULATOR`, `SPECULATOR+reader`, or both. */
async function combined(choice: DraftChoice): Promise<DrafterSpec[]> {
  const { draft: name } = choice;
  const [stacked, reader] = [name.startsWith(STACKED), name.endsWith(WITH_READER)];
  const core = name.slice(stacked ? STACKED.length : 0, reader ? -WITH_READER.length : undefined);
  if (core === '' || NAMED.has(core))
    throw invalid(`--draft ${name} must name a trained drafter, as eagle+reader does`);
  const speculator = trained(name, await findSpeculator(core, choice), reader, choice);
  const drafter = stacked ? { ...self(choice), name, helper: speculator } : speculator;
  // Retrieval still pays in rounds where the speculator's passes would not.
  return reader ? [{ kind: 'ngram' }, drafter] : [drafter];
}

async function draftersOf(choice: DraftChoice): Promise<DrafterSpec[]> {
  const { draft } = choice;
  if (/\.[cm]?js$/.test(draft)) {
    if (!fs.existsSync(draft)) throw new OutriderError('NOT_FOUND', `drafter module ${draft} was not found`);
    return [{ kind: 'module', file: path.resolve(draft) }];
  }
  if ((draft.startsWith(STACKED) || draft.endsWith(WITH_READER)) && !fs.existsSync(draft)) return combined(choice);
  return NAMED.get(draft)?.(choice) ?? [await stored(choice)];
}

export async function chooseDrafters(choice: DraftChoice): Promise<DraftingSpec> {
  const { source } = choice.target;
  const context = { folder: source.folder, vocabSize: readArchitecture(source).vocabSize };
  const drafters = await draftersOf(choice);
  const corpus = drafters.length > 0 ? choice.corpus : undefined;
  if (corpus) checkCorpus(corpus, source, new Tokenizer(source));
  return { context, drafters, corpus: corpus && path.resolve(corpus) };
}

/** Those whose features the target must make. */
export function speculatorsOf({ drafters }: DraftingSpec): SpeculatorSpec[] {
  const specs = drafters.flatMap((spec) => ('runner' in spec ? (spec.helper ?? []) : 'source' in spec ? spec : []));
  return specs.map(({ source, precision }) => ({ source, precision }));
}
