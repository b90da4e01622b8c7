// Turns `--draft` into the drafters that a worker is to load. This loads no model.
import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../errors.js';
import { resolveModel } from '../model/checkpoint/resolve.js';
import { readArchitecture } from '../model/families/index.js';
import type { RunnerSpec } from '../model/runner-spec.js';
import type { HubSettings, Precision, Reporter } from '../model/settings.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import type { DrafterContext } from './drafter.js';

export type DrafterSpec =
  | { readonly kind: 'ngram' }
  | { readonly kind: 'self' | 'model'; readonly name: string; readonly runner: RunnerSpec }
  | { readonly kind: 'module'; readonly file: string };

/** All that a draft worker is started with. */
export interface DraftingSpec {
  readonly drafters: readonly DrafterSpec[];
  readonly context: DrafterContext;
}

export interface DraftChoice {
  readonly draft: string;
  readonly precision: Precision | undefined;
  readonly threads: number;
  readonly target: RunnerSpec;
  readonly hub: HubSettings;
  readonly reporter: Reporter;
}

function self({ target, precision, threads }: DraftChoice): DrafterSpec {
  const lower = target.precision === 'f32' ? 'q8' : 'q4';
  return {
    kind: 'self',
    name: 'self',
    runner: { ...target, role: 'drafter', precision: precision ?? lower, threads },
  };
}

const NAMED = new Map<string, (choice: DraftChoice) => DrafterSpec[]>([
  ['none', () => []],
  ['ngram', () => [{ kind: 'ngram' }]],
  ['self', (choice) => [self(choice)]],
  // Beside a quantised target, self's passes cost nearly as much as the target's, so it is not worth loading.
  ['auto', (choice) => [{ kind: 'ngram' }, ...(choice.target.precision === 'f32' ? [self(choice)] : [])]],
]);

async function independent({
  draft,
  precision = 'q8',
  threads,
  target,
  hub,
  reporter,
}: DraftChoice): Promise<DrafterSpec> {
  const source = await resolveModel(draft, hub, reporter).catch((error) => {
    if (!(error instanceof OutriderError) || error.code !== 'NOT_FOUND') throw error;
    throw new OutriderError(
      'NOT_FOUND',
      `the drafter is not one of ${[...NAMED.keys()].join(', ')}, and ${error.message}`,
    );
  });
  readArchitecture(source);
  if (!new Tokenizer(source).matches(new Tokenizer(target.source))) {
    throw new OutriderError(
      'FAILED_PRECONDITION',
      `drafter ${draft} and target ${target.source.name} have different tokenizers`,
    );
  }
  return { kind: 'model', name: draft, runner: { ...target, source, role: 'drafter', precision, threads } };
}

export async function chooseDrafters(choice: DraftChoice): Promise<DraftingSpec> {
  const { draft, target } = choice;
  const context = { folder: target.source.folder, vocabSize: readArchitecture(target.source).vocabSize };
  if (!/\.[cm]?js$/.test(draft))
    return { context, drafters: NAMED.get(draft)?.(choice) ?? [await independent(choice)] };
  if (!fs.existsSync(draft)) throw new OutriderError('NOT_FOUND', `drafter module ${draft} was not found`);
  return { context, drafters: [{ kind: 'module', file: path.resolve(draft) }] };
}
