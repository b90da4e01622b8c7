// What the encoder, the draft model and the early exit share.

import { rotationsOf } from '../../model/embedder.js';
import { recordUse } from '../../model/library/records.js';
import { type Precision, SILENT } from '../../model/settings.js';
import type { AttentionCache } from '../../model/speculator/attention.js';
import type { NetworkDefinition } from '../../model/speculator/blocks.js';
import { PORTS, type SmallModel } from '../../model/speculator/design.js';
import type { StoredWeights } from '../../model/weights/weight-file.js';
import { weightsFolder } from '../../model/weights/weights-folder.js';
import type { EngineSpec, Network, NetworkTensor } from '../engine.js';
import { openEngine } from '../engines.js';

/** How to run a network. It runs on the CPU, whatever the device of its target. */
export interface NetworkSpec extends Omit<EngineSpec, 'device'> {
  readonly precision: Precision;
  readonly cacheDir: string;
}

/**
 * Loads a network, and converts its weights first if need be. It is silent, as `reportDamagedNetworks` has reported any
 * damage.
 */
export async function loadNetwork(
  model: SmallModel,
  definition: NetworkDefinition,
  { engine: name, threads, precision, cacheDir }: NetworkSpec,
): Promise<{ network: Network; weights: StoredWeights }> {
  const engine = await openEngine({ engine: name, threads });
  const folder = weightsFolder(cacheDir, name, model, precision);
  if (model.origin) recordUse(cacheDir, model.fingerprint, model.origin.target, model.origin.drafter);
  const weights = await engine.smallModelWeights(model, precision, folder, SILENT);
  return { network: await engine.loadNetwork(weights, definition), weights };
}

/**
 * The cosines and sines for an attention's rows at these positions, as a network's inputs. There are none without
 * rotary positions.
 */
export function rotationInputs(
  { name, frequencies }: AttentionCache,
  positions: readonly number[],
): Record<string, NetworkTensor> {
  if (!frequencies) return {};
  const { cos, sin } = rotationsOf(frequencies, positions);
  const dims = [1, positions.length, frequencies.length];
  return { [PORTS.cos(name)]: { data: cos, dims }, [PORTS.sin(name)]: { data: sin, dims } };
}
