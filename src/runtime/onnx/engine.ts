import { CPU } from '../../model/device.js';
import type { FormatName } from '../../model/formats/index.js';
import { isQuantised, type Precision } from '../../model/settings.js';
import { ensureParts } from '../../model/speculator/store.js';
import type { EngineSpec, InferenceEngine } from '../engine.js';
import { OnnxModel } from './model.js';
import { loadOnnxNetwork } from './network.js';
import { checkDevice } from './probe.js';
import { ONNX_ENCODING } from './quantise.js';
import { ensureVariant, ensureWeights } from './weights.js';

/**
 * A small model's format for a matrix. The quickest, int8, suits standardised inputs, and not those with `outliers`.
 */
function smallModelFormat(matrix: string, precision: Precision, outliers: boolean): FormatName {
  if (precision === 'f32' || precision === 'f16') return precision;
  if (precision === 'q4' && matrix !== 'head') return 'block4';
  return outliers ? 'block8' : 'int8';
}

export async function openOnnxEngine(spec: EngineSpec): Promise<InferenceEngine> {
  const { threads, device = CPU } = spec;
  await checkDevice(device);
  // Only the CPU has the kernels of the quickest 8-bit format.
  const blocksOnly = device.provider !== 'cpu';
  return {
    modelWeights({ checkpoint, precision, cacheDir, reporter, folder, select }) {
      const settings = { cacheDir, threads, reporter };
      return select || (blocksOnly && isQuantised(precision))
        ? ensureVariant(checkpoint, precision, settings, { folder, select, blocksOnly })
        : ensureWeights(checkpoint, precision, settings);
    },
    smallModelWeights: (model, precision, folder, reporter) =>
      ensureParts(
        folder,
        () => model.parts(),
        ONNX_ENCODING,
        (matrix) => smallModelFormat(matrix, precision, blocksOnly || model.meetsOutliers(matrix)),
        reporter,
      ),
    loadModel: (part, weights, options) => OnnxModel.load(part, weights, options, threads, device),
    loadNetwork: (weights, definition) => loadOnnxNetwork(weights, definition, threads),
  };
}
