import { installLogitScans } from '../../decoding/logit-scans.js';
import { ensureParts } from '../../model/speculator/store.js';
import type { EngineSpec, InferenceEngine } from '../engine.js';
import { ensureNativeWeights, formatOf, nativeEncoding } from './conversion.js';
import { NativeModel } from './model.js';
import { loadNativeNetwork } from './network.js';
import { kernelsOn } from './support.js';

export function openNativeEngine(spec: EngineSpec): InferenceEngine {
  const kernels = kernelsOn(spec.threads);
  installLogitScans(kernels);
  return {
    modelWeights: (conversion) => ensureNativeWeights(kernels, conversion),
    smallModelWeights: (model, precision, folder, reporter) =>
      ensureParts(
        folder,
        () => model.parts(),
        nativeEncoding(kernels),
        (matrix) => formatOf(matrix, precision),
        reporter,
      ),
    loadModel: async (part, weights, options) => new NativeModel(part, weights, options, kernels),
    loadNetwork: async (weights, definition) => loadNativeNetwork(weights, definition, kernels),
  };
}
