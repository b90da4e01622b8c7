// The ways to predict a pass's time: our measured table, and the three forms of BASTION's roofline model (§5.2).
import { type Drift, LatencyModel, type LatencyProfile } from '../decoding/latency-model.js';
import { type Machine, rooflineProfile, type Workload } from '../decoding/roofline.js';
import { CPU } from '../model/device.js';
import { type Architecture, isGated, kvWidth } from '../model/families/architecture.js';
import type { Precision } from '../model/settings.js';
import type { EngineSpec } from './engine.js';

const COST_MODELS = {
  measured: { drift: 'parts' },
  static: { drift: 'none', roofline: 'calibrated' },
  ema: { drift: 'whole', roofline: 'bare' },
  combined: { drift: 'whole', roofline: 'calibrated' },
} as const satisfies Record<string, { drift: Drift; roofline?: string }>;

export type CostModelName = keyof typeof COST_MODELS;
export const COST_MODEL_NAMES = Object.keys(COST_MODELS) as CostModelName[];

/**
 * Nominal speeds of one core and, below, of an accelerator. The calibration or the moving average corrects their scale,
 * so only the ratio of arithmetic to memory traffic matters.
 */
const CORE: Machine = { flopsPerMs: 40e6, bytesPerMs: 12e6 };
const ACCELERATOR: Machine = { flopsPerMs: 20e9, bytesPerMs: 500e6 };
const BYTES_PER_WEIGHT: Record<Precision, number> = { f32: 4, f16: 2, q8: 1, q4: 0.5, gguf: 0.7 };

function workloadOf(model: Architecture, precision: Precision): Workload {
  const { layers, heads, headSize } = model;
  const widths = { queries: heads * headSize, keys: kvWidth(model), bytesPerWeight: BYTES_PER_WEIGHT[precision] };
  return { ...model, ...widths, layers: layers.length, gated: isGated(model) };
}

export function latencyModelOf(
  spec: EngineSpec & { readonly precision: Precision; readonly costModel?: CostModelName | undefined },
  model: Architecture,
  measured: LatencyProfile,
): LatencyModel {
  const { costModel = 'measured', precision, threads, device = CPU } = spec;
  const form = COST_MODELS[costModel];
  if (!('roofline' in form)) return new LatencyModel(measured, form.drift);
  const cores = { flopsPerMs: threads * CORE.flopsPerMs, bytesPerMs: threads * CORE.bytesPerMs };
  const machine = device.provider === 'cpu' ? cores : ACCELERATOR;
  return new LatencyModel(
    rooflineProfile(workloadOf(model, precision), machine, measured, form.roofline === 'calibrated'),
    form.drift,
  );
}
