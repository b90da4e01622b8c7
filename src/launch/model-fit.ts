// Checks, before a model is downloaded, that this machine can hold it, and says what it could hold if not.
import { OutriderError } from '../errors.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { freeBytesAt, isSameDisk, readableSize } from '../model/disk.js';
import { parametersOf } from '../model/families/architecture.js';
import { readArchitecture } from '../model/families/index.js';
import type { ChosenPrecision, EngineName, HubSettings } from '../model/settings.js';
import { CHECKPOINT_BYTES_PER_PARAMETER, estimateBytes, GGUF_GROWTH } from '../model/weights/size.js';
import { memoryLimitBytes } from '../services/process/environment.js';

/** The memory to leave for the processes and the start of the KV cache. */
const SPARE_BYTES = 0.4e9;

export interface PlannedDownload {
  readonly name: string;
  readonly bytes: number;
  /** The model's small files. A GGUF model has none. */
  readonly source: ModelSource | undefined;
  readonly precision: ChosenPrecision;
  readonly engine: EngineName;
  /** The share of the weights that this machine's own memory will hold. It is 0 if they go to an accelerator. */
  readonly shareInMemory: number;
}

export interface MachineRoom {
  readonly memoryBytes: number;
  /** The free space for converted weights. */
  readonly diskBytes: number;
  /** Whether downloads take that same space. */
  readonly sharesDisk: boolean;
}

export const machineRoom = ({ cacheDir, ownCacheDir }: HubSettings): MachineRoom => ({
  memoryBytes: memoryLimitBytes(),
  diskBytes: freeBytesAt(ownCacheDir),
  sharesDisk: isSameDisk(cacheDir, ownCacheDir),
});

/** Says what is short, if anything is. */
function shortfall(
  { bytes, shareInMemory }: PlannedDownload,
  converted: number,
  room: MachineRoom,
): string | undefined {
  const memory = converted * shareInMemory + SPARE_BYTES;
  const disk = converted + (room.sharesDisk ? bytes : 0);
  if (shareInMemory > 0 && memory > room.memoryBytes)
    return `${readableSize(memory)} of memory, and there is ${readableSize(room.memoryBytes)}`;
  return disk > room.diskBytes
    ? `${readableSize(disk)} of disk, and ${readableSize(room.diskBytes)} is free`
    : undefined;
}

/** The most bytes of converted weights that fit, if each comes with this many bytes of download. */
function mostBytes({ memoryBytes, diskBytes, sharesDisk }: MachineRoom, downloadEach: number): number {
  return Math.max(0, Math.min(memoryBytes - SPARE_BYTES, diskBytes / (1 + (sharesDisk ? downloadEach : 0))));
}

function whatWouldFit(download: PlannedDownload, room: MachineRoom): string {
  const { source, engine } = download;
  const gguf = `a GGUF file of up to ${readableSize(mostBytes(room, 1) / GGUF_GROWTH)} would fit`;
  if (!source) return gguf;
  const parameters = parametersOf(readArchitecture(source));
  const smaller = (['f16', 'q8', 'q4'] as const).find(
    (each) => !shortfall(download, estimateBytes(parameters, each, engine), room),
  );
  if (smaller) return `--precision ${smaller} would fit`;
  const bytesEach = estimateBytes(1, 'q4', engine);
  const most = mostBytes(room, CHECKPOINT_BYTES_PER_PARAMETER / bytesEach) / bytesEach;
  return `a model of up to ${(Math.floor(most / 1e8) / 10).toFixed(1)} billion parameters in q4, or ${gguf}`;
}

/** Returns why the model will not fit, and what would. It returns undefined if the model fits. */
export function misfitOf(download: PlannedDownload, room: MachineRoom): string | undefined {
  const { name, bytes, source, precision, engine } = download;
  const converted = source
    ? estimateBytes(parametersOf(readArchitecture(source)), precision, engine)
    : GGUF_GROWTH * bytes;
  const short = shortfall(download, converted, room);
  return short && `${name}${source ? ` in ${precision}` : ''} needs about ${short}; ${whatWouldFit(download, room)}`;
}

export function checkFit(download: PlannedDownload, room: MachineRoom): void {
  const misfit = misfitOf(download, room);
  if (misfit)
    throw new OutriderError('RESOURCE_EXHAUSTED', `${misfit}. To download it all the same, use outrider models pull`);
}
