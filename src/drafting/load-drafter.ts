import type { SuffixArray } from '../decoding/retrieval/suffix-array.js';
import { Checkpoint } from '../model/checkpoint/checkpoint.js';
import { CPU } from '../model/device.js';
import { SILENT } from '../model/settings.js';
import { Speculator } from '../model/speculator/speculator.js';
import { openEngine } from '../runtime/engines.js';
import type { RunnerSpec } from '../runtime/runner-spec.js';
import { DraftModel } from '../runtime/speculators/draft-model.js';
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

async function loadModel({ source, precision, target, engine, threads }: TrainedSpec): Promise<DraftModel> {
  const speculator = new Speculator(source, new Checkpoint(target.source));
  return DraftModel.load(speculator, { engine, threads, precision, cacheDir: target.cacheDir });
}

/** The drafters of one loader share their n-gram lookup, and any speculator's weights. */
export class DrafterLoader {
  private readonly lookup: NgramDrafter;
  private readonly models = new Map<string, Promise<DraftModel>>();

  constructor(
    private readonly corpus?: SuffixArray,
    private readonly onLoss: (error: unknown) => void = () => {},
  ) {
    this.lookup = new NgramDrafter(corpus);
  }

  async trained(spec: TrainedSpec): Promise<SpeculatorDrafter> {
    const key = `${spec.precision} ${spec.source.folder}`;
    const loading = this.models.get(key)?.then((first) => first.twin()) ?? loadModel(spec);
    this.models.set(key, loading);
    const model = await loading;
    const Kind = model.design.masks ? BlockDrafter : SpeculatorDrafter;
    return new Kind(spec.name, model, spec.reader ? new Reader(this.lookup) : undefined);
  }

  async load(spec: DrafterSpec, context: DrafterContext): Promise<Drafter> {
    switch (spec.kind) {
      case 'ngram':
        return this.lookup;
      case 'spectra':
        return new SpectraDrafter(spec, this.corpus);
      case 'self':
      case 'model': {
        const { name, helper } = spec;
        const runner = await this.open({ ...spec.runner, speculators: helper ? [helper] : [] });
        const Kind = spec.kind === 'self' ? SelfDrafter : ModelDrafter;
        return new Kind(name, runner, context.vocabSize, this.lookup, helper && (await this.trained(helper)));
      }
      case 'spd':
        return new StreamingDrafter(spec.name, await this.open(spec.runner), context.vocabSize, spec.streams);
      case 'speculator':
        return this.trained(spec);
      case 'whiflash': {
        const [eagle, block] = await Promise.all([this.trained(spec.eagle), this.trained(spec.block)]);
        return new WhiFlashDrafter({ eagle, block }, spec.route);
      }
      case 'module':
        return importDrafter(spec.file, context);
    }
  }

  private async open(spec: RunnerSpec): ReturnType<typeof openRunner> {
    const runner = await openRunner(spec, SILENT);
    runner.leader?.failed.catch(this.onLoss);
    return runner;
  }
}

/** They hold their files open for as long as the process lives. `onLoss` hears if one loses a shard. */
export async function loadDrafters(
  { drafters, context, engine, device = CPU, corpus }: DraftingSpec,
  onLoss?: (error: unknown) => void,
): Promise<Drafter[]> {
  // This refuses a device that does not work, and gives a drafter with no model the native kernels for its rankings.
  await openEngine({ engine, device, threads: 1 });
  const loader = new DrafterLoader(corpus === undefined ? undefined : readCorpus(corpus), onLoss);
  return Promise.all(drafters.map((spec) => loader.load(spec, context)));
}
