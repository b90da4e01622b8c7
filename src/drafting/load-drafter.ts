import type { SuffixArray } from '../decoding/retrieval/suffix-array.js';
import { Checkpoint } from '../model/checkpoint/checkpoint.js';
import { CPU } from '../model/device.js';
import type { RunnerSpec } from '../model/runner-spec.js';
import { checkDevice } from '../model/runtime/probe.js';
import { SILENT } from '../model/settings.js';
import { DraftModel } from '../model/speculator/draft-model.js';
import { Speculator } from '../model/speculator/speculator.js';
import { openRunner } from '../services/shards/connect.js';
import { readCorpus } from './corpus.js';
import type { Drafter, DrafterContext } from './drafter.js';
import type { DrafterSpec, DraftingSpec, TrainedSpec } from './drafter-spec.js';
import { BlockDrafter } from './drafters/block.js';
import { ModelDrafter } from './drafters/model-drafter.js';
import { importDrafter } from './drafters/module.js';
import { NgramDrafter } from './drafters/ngram.js';
import { SelfDrafter } from './drafters/self.js';
import { SpectraDrafter } from './drafters/spectra.js';
import { SpeculatorDrafter } from './drafters/speculator.js';
import { StreamingDrafter } from './drafters/streaming.js';
import { WhiFlashDrafter } from './drafters/whiflash.js';
import { Reader } from './reader.js';

export async function loadTrained(spec: TrainedSpec, corpus?: SuffixArray): Promise<SpeculatorDrafter> {
  const { name, source, precision, target, threads, reader } = spec;
  const speculator = new Speculator(source, new Checkpoint(target.source));
  const model = await DraftModel.load(speculator, await speculator.weights(precision, target.cacheDir), threads);
  const Kind = speculator.design.masks ? BlockDrafter : SpeculatorDrafter;
  return new Kind(name, model, reader ? new Reader(new NgramDrafter(corpus)) : undefined);
}

async function loadDrafter(
  spec: DrafterSpec,
  context: DrafterContext,
  corpus: SuffixArray | undefined,
  onLoss: (error: unknown) => void,
): Promise<Drafter> {
  const open = async (runnerSpec: RunnerSpec) => {
    const runner = await openRunner(runnerSpec, SILENT);
    runner.leader?.failed.catch(onLoss);
    return runner;
  };
  switch (spec.kind) {
    case 'ngram':
      return new NgramDrafter(corpus);
    case 'spectra':
      return new SpectraDrafter(spec, corpus);
    case 'self':
    case 'model': {
      const { name, helper } = spec;
      const runner = await open({ ...spec.runner, speculators: helper ? [helper] : [] });
      const speculator = helper && (await loadTrained(helper, corpus));
      const Kind = spec.kind === 'self' ? SelfDrafter : ModelDrafter;
      return new Kind(name, runner, context.vocabSize, new NgramDrafter(corpus), speculator);
    }
    case 'spd':
      return new StreamingDrafter(spec.name, await open(spec.runner), context.vocabSize, spec.streams);
    case 'speculator':
      return loadTrained(spec, corpus);
    case 'whiflash':
      return new WhiFlashDrafter(
        { eagle: await loadTrained(spec.eagle, corpus), block: await loadTrained(spec.block, corpus) },
        spec.route,
      );
    case 'module':
      return importDrafter(spec.file, context);
  }
}

/** They hold their files open for as long as the process lives. `onLoss` hears if one loses a shard. */
export async function loadDrafters(
  { drafters, context, device = CPU, corpus: file }: DraftingSpec,
  onLoss: (error: unknown) => void = () => {},
): Promise<Drafter[]> {
  await checkDevice(device);
  const corpus = file === undefined ? undefined : readCorpus(file);
  return Promise.all(drafters.map((spec) => loadDrafter(spec, context, corpus, onLoss)));
}
