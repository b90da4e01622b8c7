// Times the target's passes by their number of rows, and measures how near a one-row pass comes to the memory's bandwidth.

import path from 'node:path';
import { median } from '../decoding/median.js';
import { invalid } from '../errors.js';
import { planStack } from '../launch/stack-plan.js';
import { readArchitecture } from '../model/families/index.js';
import type { Precision, Reporter } from '../model/settings.js';
import { WEIGHTS_FILE } from '../model/weights/weight-file.js';
import { loadRunner } from '../runner/runner.js';
import type { Model } from '../runtime/model.js';
import { kernelsOn, nativeSupport } from '../runtime/native/support.js';
import { filledCache, siblingRows } from '../runtime/profiling.js';
import type { RunnerSpec } from '../runtime/runner-spec.js';
import { plainStack } from './configurations.js';
import type { BenchOptions } from './options.js';
import { machineOf } from './setup.js';
import { type Columns, fixed, table } from './table.js';

const SWEEPS = 11;

export interface PassCosts {
  readonly precision: Precision;
  readonly context: number;
  /** The median time of a pass, for each of the report's row counts. */
  readonly ms: readonly number[];
  /** How fast the threads can read the weights and do nothing else. Undefined without the kernels, or off the CPU. */
  readonly bandwidthGbPerSecond: number | undefined;
  /** The rate at which a one-row pass reads the weights and the KV cache, as a share of that bandwidth. */
  readonly bandwidthShare: number | undefined;
}

export interface PassCostReport {
  readonly model: string;
  readonly machine: string;
  readonly rows: readonly number[];
  readonly costs: readonly PassCosts[];
}

async function timeOf(work: () => unknown): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

async function measure(model: Model, spec: RunnerSpec, rows: readonly number[], context: number): Promise<PassCosts> {
  const { folder, manifest } = model.weights;
  const kernels = spec.device?.provider === 'cpu' && nativeSupport().usable ? kernelsOn(spec.threads) : undefined;
  const weights = kernels?.mapFile(path.join(folder, WEIGHTS_FILE));
  const cache = await filledCache(model, context);
  const passTimes = rows.map((): number[] => []);
  const readTimes: number[] = [];
  // Sweeps are interleaved, so that a slow spell falls on every size alike.
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    if (kernels) readTimes.push(await timeOf(() => kernels.readThrough(weights!)));
    for (const [index, count] of rows.entries())
      passTimes[index]!.push(await timeOf(() => model.pass([{ cache, rows: siblingRows(model, count, context) }])));
  }
  cache.free();
  kernels?.release(weights!);
  const ms = passTimes.map(median);
  const bytesPerMs = kernels && manifest.bytes / median(readTimes);
  return {
    precision: spec.precision,
    context,
    ms,
    bandwidthGbPerSecond: bytesPerMs && bytesPerMs / 1e6,
    bandwidthShare: bytesPerMs && (manifest.bytes + context * model.bytesPerToken) / ms[0]! / bytesPerMs,
  };
}

export async function runPassCosts(options: BenchOptions, reporter: Reporter): Promise<PassCostReport> {
  const rows = [...new Set([1, ...options.rows])].sort((a, b) => a - b);
  const targets: RunnerSpec[] = [];
  const costs: PassCosts[] = [];
  for (const precision of new Set(options.precision)) {
    const { target } = await planStack(plainStack(options, precision), 1, reporter);
    const limit = readArchitecture(target.source).contextLength;
    if (Math.max(...options.context) >= limit) throw invalid(`--context must be under the model's ${limit} tokens`);
    targets.push(target);
    const runner = await loadRunner(target, reporter);
    try {
      for (const context of options.context) costs.push(await measure(runner.model, target, rows, context));
    } finally {
      runner.release();
    }
  }
  return { model: targets[0]!.source.name, machine: machineOf(targets[0]!), rows, costs };
}

export function toMarkdown({ model, machine, rows, costs }: PassCostReport): string {
  const columns: Columns<PassCosts> = {
    Precision: ({ precision }) => precision,
    Context: ({ context }) => String(context),
    ...Object.fromEntries(
      rows.map((count, at) => [`${count} ${count === 1 ? 'row' : 'rows'}`, ({ ms }: PassCosts) => fixed(ms[at], 1)]),
    ),
    'Bandwidth GB/s': (row) => fixed(row.bandwidthGbPerSecond, 1),
    "One row's share": (row) => fixed(row.bandwidthShare, 2),
  };
  return [`# ${model}, milliseconds a pass, on ${machine}`, table(columns, costs)].join('\n\n');
}
