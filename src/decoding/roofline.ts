// BASTION's analytical cost of a pass (App. G): the longer of its arithmetic and its memory traffic. The paper's counts
// assume a gated MLP and read the whole embedding table; these take either MLP, and read only the head.
import type { LatencyProfile } from './latency-model.js';

export interface Workload {
  readonly layers: number;
  readonly hiddenSize: number;
  readonly heads: number;
  /** The width of all the query heads together. */
  readonly queries: number;
  /** The width of all the key heads together. */
  readonly keys: number;
  readonly mlpSize: number;
  readonly gated: boolean;
  /** Set for a mixture of experts, each of `mlpSize`. A row goes to `active` of them. */
  readonly experts?: { readonly count: number; readonly active: number };
  readonly vocabSize: number;
  readonly bytesPerWeight: number;
}

export interface Machine {
  readonly flopsPerMs: number;
  readonly bytesPerMs: number;
}

const ACTIVATION_BYTES = 4;

/** The weights that so many rows need. Rows are taken to choose their experts independently. */
function weightsOf(
  { layers, hiddenSize, queries, keys, mlpSize, gated, vocabSize, experts }: Workload,
  rows = 1,
): number {
  const awake = experts ? experts.count * (1 - (1 - experts.active / experts.count) ** rows) : 1;
  return hiddenSize * (layers * (2 * queries + 2 * keys + (gated ? 3 : 2) * mlpSize * awake) + vocabSize);
}

/** The floating-point operations of a pass (Eq. 7). */
export function flopsOf(model: Workload, rows: number, context: number): number {
  return 2 * rows * weightsOf(model) + 4 * model.layers * rows * (context + rows) * model.queries;
}

/** The bytes that a pass moves (Eq. 8). */
export function bytesOf(model: Workload, rows: number, context: number): number {
  const { layers, hiddenSize, heads, queries, keys, mlpSize, gated, vocabSize } = model;
  const perLayer =
    2 * keys * (context + 2 * rows) +
    rows * (4 * hiddenSize + 4 * queries + (gated ? 4 : 2) * mlpSize) +
    2 * heads * rows * (context + rows);
  return (
    model.bytesPerWeight * weightsOf(model, rows) +
    ACTIVATION_BYTES * (layers * perLayer + rows * (hiddenSize + vocabSize))
  );
}

export function rooflineMs(model: Workload, machine: Machine, rows: number, context: number): number {
  return Math.max(
    flopsOf(model, rows, context) / machine.flopsPerMs,
    bytesOf(model, rows, context) / machine.bytesPerMs,
  );
}

/** The length of context at which the cost of a cached token is taken. */
const CONTEXT = 512;

/**
 * Returns the roofline's profile at the rows of a measured one. If `calibrated`, its times are mapped by the straight
 * line that best fits the measured times.
 */
export function rooflineProfile(
  model: Workload,
  machine: Machine,
  measured: LatencyProfile,
  calibrated: boolean,
): LatencyProfile {
  const bare = (rows: number, context: number) => rooflineMs(model, machine, rows, context);
  const points = measured.passMs.map(([rows, ms]) => [bare(rows, 0), ms] as const);
  const mean = (of: (x: number, y: number) => number) =>
    points.reduce((sum, [x, y]) => sum + of(x, y), 0) / points.length;
  const meanX = mean((x) => x);
  const meanY = mean((_, y) => y);
  const slope = calibrated ? Math.max(0, mean((x, y) => (x - meanX) * (y - meanY)) / mean((x) => (x - meanX) ** 2)) : 1;
  const offset = calibrated ? meanY - slope * meanX : 0;
  return {
    passMs: measured.passMs.map(([rows]) => [rows, Math.max(1e-3, offset + slope * bare(rows, 0))]),
    contextMs: measured.contextMs.map(([rows]) => [rows, (slope * (bare(rows, CONTEXT) - bare(rows, 0))) / CONTEXT]),
    prefillRowMs: (slope * flopsOf(model, 1, 0)) / machine.flopsPerMs,
  };
}
