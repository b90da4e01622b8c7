// Loads one process's part of a model: the whole of it, a Megatron shard, or a track of an SPD drafter.

import { recordUse } from '../model/library/records.js';
import { wholeOf } from '../model/part.js';
import type { Reporter } from '../model/settings.js';
import type { SmallModel } from '../model/speculator/design.js';
import { allOf } from '../model/speculator/tensors.js';
import type { ShardRank } from '../runtime/collective.js';
import { openEngine } from '../runtime/engines.js';
import type { Model, ModelOptions } from '../runtime/model.js';
import { needsExactness, partFolder, type RunnerSpec, type WeightSources } from '../runtime/runner-spec.js';
import { megatronPart, megatronSelection } from './megatron.js';

export async function loadPart(
  spec: RunnerSpec,
  { checkpoint, spd }: WeightSources,
  shard: ShardRank,
  extras: Partial<ModelOptions>,
  reporter: Reporter,
): Promise<Model> {
  const { precision, sequences, cacheDir } = spec;
  const engine = await openEngine(spec);
  const options = { sequences, exact: needsExactness(spec), ...extras };
  const folder = partFolder(spec, spd ?? checkpoint, shard);
  recordUse(cacheDir, (spd ?? checkpoint).fingerprint, checkpoint.source, spd && spec.source);
  if (spd) {
    const track: SmallModel = {
      fingerprint: spd.fingerprint,
      parts: () => allOf(spd.partsOf(shard.rank), shard.rank === 0 ? { matrices: { head: spd.head.linear() } } : {}),
      meetsOutliers: () => false,
    };
    return engine.loadModel(spd.part, await engine.smallModelWeights(track, precision, folder, reporter), options);
  }
  const select = shard.count > 1 ? megatronSelection(checkpoint.architecture, shard) : undefined;
  const weights = await engine.modelWeights({ checkpoint, precision, cacheDir, folder, select, reporter });
  return engine.loadModel(select ? megatronPart(checkpoint, shard) : wholeOf(checkpoint), weights, options);
}
