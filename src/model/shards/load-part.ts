// Loads one process's part of a model: the whole of it, a Megatron shard, or a track of an SPD drafter.
import { CPU } from '../device.js';
import { needsExactness, partFolder, type RunnerSpec, type Sources } from '../runner-spec.js';
import { Model, type ModelOptions } from '../runtime/model.js';
import type { Reporter } from '../settings.js';
import { ensureParts, formatFor } from '../speculator/store.js';
import { allOf } from '../speculator/tensors.js';
import { ensureVariant, ensureWeights } from '../weights/store.js';
import { megatronPart, megatronSelection, type Place } from './megatron.js';

export async function loadPart(
  spec: RunnerSpec,
  { checkpoint, spd }: Sources,
  place: Place,
  extras: Pick<ModelOptions, 'group' | 'states' | 'cuts'>,
  reporter: Reporter,
): Promise<Model> {
  const { precision, threads, sequences, cacheDir, device = CPU } = spec;
  const options = { threads, sequences, device, exact: needsExactness(spec), ...extras };
  const folder = partFolder(spec, spd ?? checkpoint, place);
  // Only the CPU has the kernels of the quickest 8-bit format.
  const blocksOnly = device.provider !== 'cpu';
  if (spd) {
    const parts = () =>
      allOf(spd.partsOf(place.rank), place.rank === 0 ? { matrices: { head: spd.head.linear() } } : {});
    const weights = await ensureParts(folder, parts, (matrix) => formatFor(matrix, precision, blocksOnly));
    return Model.load(spd.part, weights, options);
  }
  const conversion = { cacheDir, threads, reporter };
  const select = place.count > 1 ? megatronSelection(checkpoint.architecture, place) : undefined;
  const weights =
    folder === partFolder({ ...spec, device: CPU }, checkpoint)
      ? await ensureWeights(checkpoint, precision, conversion)
      : await ensureVariant(checkpoint, precision, conversion, { folder, select, blocksOnly });
  return Model.load(select ? megatronPart(checkpoint, place) : checkpoint, weights, options);
}
