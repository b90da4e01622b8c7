import type { SuffixArray } from '../decoding/retrieval/suffix-array.js';
import { Checkpoint } from '../model/checkpoint/checkpoint.js';
import { loadRunner } from '../model/runner.js';
import { SILENT } from '../model/settings.js';
import { DraftModel } from '../model/speculator/draft-model.js';
import { Speculator } from '../model/speculator/speculator.js';
import { readCorpus } from './corpus.js';
import type { Drafter, DrafterContext } from './drafter.js';
import type { DrafterSpec, DraftingSpec, TrainedSpec } from './drafter-spec.js';
import { ModelDrafter } from './drafters/model-drafter.js';
import { importDrafter } from './drafters/module.js';
import { NgramDrafter } from './drafters/ngram.js';
import { SelfDrafter } from './drafters/self.js';
import { SpeculatorDrafter } from './drafters/speculator.js';
import { Reader } from './reader.js';

async function loadTrained(spec: TrainedSpec, corpus: SuffixArray | undefined): Promise<SpeculatorDrafter> {
  const { name, source, precision, target, threads, reader } = spec;
  const speculator = new Speculator(source, new Checkpoint(target.source));
  const model = await DraftModel.load(speculator, await speculator.weights(precision, target.cacheDir), threads);
  return new SpeculatorDrafter(name, model, reader ? new Reader(new NgramDrafter(corpus)) : undefined);
}

async function loadDrafter(
  spec: DrafterSpec,
  context: DrafterContext,
  corpus: SuffixArray | undefined,
): Promise<Drafter> {
  switch (spec.kind) {
    case 'ngram':
      return new NgramDrafter(corpus);
    case 'self':
    case 'model': {
      const { name, helper } = spec;
      const runner = await loadRunner({ ...spec.runner, speculators: helper ? [helper] : [] }, SILENT);
      const speculator = helper && (await loadTrained(helper, corpus));
      const Kind = spec.kind === 'self' ? SelfDrafter : ModelDrafter;
      return new Kind(name, runner, context.vocabSize, new NgramDrafter(corpus), speculator);
    }
    case 'speculator':
      return loadTrained(spec, corpus);
    case 'module':
      return importDrafter(spec.file, context);
  }
}

/** They hold their files open for as long as the process lives. */
export function loadDrafters({ drafters, context, corpus: file }: DraftingSpec): Promise<Drafter[]> {
  const corpus = file === undefined ? undefined : readCorpus(file);
  return Promise.all(drafters.map((spec) => loadDrafter(spec, context, corpus)));
}
