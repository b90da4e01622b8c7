// Finds the best of the demo's models that this machine can download and hold.

import path from 'node:path';
import { messageOf } from '../../errors.js';
import { weightNames } from '../../model/checkpoint/layout.js';
import { resolveModel } from '../../model/checkpoint/resolve.js';
import { freeBytesAt } from '../../model/disk.js';
import { type EngineName, type Reporter, SILENT } from '../../model/settings.js';
import { CHECKPOINT_BYTES_PER_PARAMETER, estimateBytes } from '../../model/weights/size.js';
import { STACK_OPTIONS, type StackOptions } from '../../options/stack.js';
import { chooseEngine } from '../../runtime/engines.js';
import { deviceOf } from '../../services/process/affinity.js';
import { defaultCacheDir, hubSettings, memoryLimitBytes } from '../../services/process/environment.js';
import { TERMINAL } from '../terminal.js';

export type DemoModel = Pick<StackOptions, 'model' | 'precision' | 'draft'>;

const DRAFTER = 'HuggingFaceTB/SmolLM2-135M-Instruct';
/** The chat models that the demo tries, best first. Each runs in q8. */
export const CHAT_MODELS = [
  { model: 'HuggingFaceTB/SmolLM2-1.7B-Instruct', parameters: 1.71e9 },
  { model: 'HuggingFaceTB/SmolLM2-360M-Instruct', parameters: 0.36e9 },
];
const LAST_RESORT: DemoModel = { model: STACK_OPTIONS.model.fallback, precision: 'f32', draft: 'auto' };

/** The bytes to leave for the drafter, the caches and the processes. */
const SPARE_BYTES = 0.8e9;

export interface FreeSpace {
  readonly memoryBytes: number;
  readonly diskBytes: number;
}

const gigabytes = (bytes: number) => `${(bytes / 1e9).toFixed(1)} GB`;

function freeSpaceHere(cacheDir: string): FreeSpace {
  return {
    memoryBytes: memoryLimitBytes(),
    diskBytes: Math.min(...[cacheDir, hubSettings().cacheDir].map(freeBytesAt)),
  };
}

function isDownloaded(model: string): Promise<boolean> {
  return resolveModel(model, { ...hubSettings(), offline: true }, SILENT).then(
    ({ folder }) => weightNames(folder).length > 0,
    () => false,
  );
}

/** Downloads a model and its drafter. It throws if memory or disk is short, or a download fails. */
async function fetchIfItFits(
  model: string,
  parameters: number,
  engine: EngineName,
  free: FreeSpace,
  reporter: Reporter,
): Promise<void> {
  const memory = estimateBytes(parameters, 'q8', engine) + SPARE_BYTES;
  const disk = memory + parameters * CHECKPOINT_BYTES_PER_PARAMETER;
  if (memory > free.memoryBytes)
    throw new Error(`it needs ${gigabytes(memory)} of memory, and there is ${gigabytes(free.memoryBytes)}`);
  if (disk > free.diskBytes && !(await isDownloaded(model)))
    throw new Error(`it needs ${gigabytes(disk)} of disk, and ${gigabytes(free.diskBytes)} is free`);
  // The small download comes first, so that the large one is never wasted.
  for (const id of [DRAFTER, model]) {
    await resolveModel(id, hubSettings(), reporter);
    if (!(await isDownloaded(id))) throw new Error(`the weights of ${id} cannot be downloaded`);
  }
}

/** Returns the best model that fits and can be downloaded, and reports why it passes over each better one. */
export async function chooseDemoModel(engine: EngineName, free: FreeSpace, reporter: Reporter): Promise<DemoModel> {
  for (const { model, parameters } of CHAT_MODELS) {
    try {
      await fetchIfItFits(model, parameters, engine, free, reporter);
      return { model, precision: 'q8', draft: DRAFTER };
    } catch (error) {
      reporter.info(`Taking a smaller model than ${model}: ${messageOf(error)}.`);
    }
  }
  return LAST_RESORT;
}

/** As `chooseDemoModel`, for this machine and the engine that a command's options ask for. */
export function defaultDemoModel(options: Omit<StackOptions, keyof DemoModel>): Promise<DemoModel> {
  const { engine, device, buckets, cacheDir } = options;
  const free = freeSpaceHere(path.resolve(cacheDir ?? defaultCacheDir()));
  return chooseDemoModel(chooseEngine(engine, deviceOf(device, buckets), TERMINAL), free, TERMINAL);
}
