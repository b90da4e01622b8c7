// What `auto` does before it downloads a drafter. The user has not asked for that drafter, so nothing here may stop the
// start: if it cannot be had, the user is told why and the other drafters go on without it.
import fs from 'node:fs';
import path from 'node:path';
import { messageOf } from '../../errors.js';
import { isCached, probeHub } from '../../model/checkpoint/hub-repository.js';
import { type ModelSource, weightNames } from '../../model/checkpoint/layout.js';
import { resolveModel } from '../../model/checkpoint/resolve.js';
import { freeBytesAt, readableSize } from '../../model/disk.js';
import { isSpeculator } from '../../model/speculator/layout.js';
import { CHECKPOINT_BYTES_PER_PARAMETER, estimateModelBytes } from '../../model/weights/size.js';
import { preparedProfile, type RunnerSpec } from '../../runtime/runner-spec.js';
import { memoryLimitBytes } from '../../services/process/environment.js';
import type { DraftChoice } from '../drafters/drafter-kind.js';

/** The memory to leave for each model's process and the start of its KV cache. */
const SPARE_BYTES = 0.4e9;

/** A drafter on the hub. */
export interface HubDrafter {
  readonly id: string;
  readonly parameters: number;
}

/** The process that wants a drafter for its target. */
export type DownloadContext = Pick<DraftChoice, 'target' | 'hub' | 'reporter' | 'isTargetElsewhere'>;

export interface Room {
  readonly memoryBytes: number;
  /** The free space in the folder of converted weights. */
  readonly diskBytes: number;
}

const convertedBytesOf = ({ source, precision, engine }: RunnerSpec): number =>
  estimateModelBytes(source, precision, engine);

/** Returns what this machine has left beside the drafters' models that are planned already. */
export function roomFor({ target }: DownloadContext, planned: readonly RunnerSpec[] = []): Room {
  const total = (specs: readonly RunnerSpec[]) => specs.reduce((sum, spec) => sum + convertedBytesOf(spec), 0);
  const pending = planned.filter((spec) => !preparedProfile(spec));
  return {
    memoryBytes: Math.max(0, memoryLimitBytes() - total(planned)),
    diskBytes: Math.max(0, freeBytesAt(target.cacheDir) - total(pending)),
  };
}

export function checkMemory(drafterBytes: number, context: DownloadContext, { memoryBytes }: Room): void {
  const targetBytes = context.isTargetElsewhere ? 0 : convertedBytesOf(context.target) + SPARE_BYTES;
  const needed = drafterBytes + SPARE_BYTES + targetBytes;
  if (needed > memoryBytes)
    throw new Error(`that would need ${readableSize(needed)} of memory, and there is ${readableSize(memoryBytes)}`);
}

/** The drafter must not take the disk space that the target has yet to be converted into. */
export function checkDisk(drafterBytes: number, context: DownloadContext, { diskBytes }: Room): void {
  const isTargetPending = !context.isTargetElsewhere && !preparedProfile(context.target);
  const needed = drafterBytes + (isTargetPending ? convertedBytesOf(context.target) : 0);
  if (needed > diskBytes)
    throw new Error(`that would need ${readableSize(needed)} of disk, and ${readableSize(diskBytes)} is free`);
}

export function hasWeights({ folder }: ModelSource): boolean {
  const names = weightNames(folder);
  return names.length > 0 && names.every((name) => fs.existsSync(path.join(folder, name)));
}

export interface DownloadTerms {
  readonly room: Room;
  /** The disk space that converting the drafter will take. */
  readonly convertedBytes: number;
  /** Ends the sentence "Downloading ID (about SIZE) to". It says what for, and which flag goes without. */
  readonly purpose: string;
  /** Throws if the drafter's small files show that it does not fit the target. */
  check(withoutWeights: ModelSource): void;
}

/** Brings a drafter into the cache. Its weights are downloaded only once it has passed the checks, and with a message. */
export async function downloadDrafter(
  { id, parameters }: HubDrafter,
  context: DownloadContext,
  { room, convertedBytes, purpose, check }: DownloadTerms,
): Promise<ModelSource> {
  const { hub, reporter } = context;
  // A machine with no network should not sit through the hub's retries at every start.
  if (!isCached(hub, id)) await probeHub(hub, id);
  const withoutWeights = await resolveModel(id, hub, reporter, { weights: false, isOtherKind: isSpeculator });
  if (!hasWeights(withoutWeights)) {
    const downloadBytes = parameters * CHECKPOINT_BYTES_PER_PARAMETER;
    check(withoutWeights);
    checkDisk(downloadBytes + convertedBytes, context, room);
    if (!hub.offline) reporter.info(`Downloading ${id} (about ${readableSize(downloadBytes)}) to ${purpose}…`);
  }
  return resolveModel(id, hub, reporter, { isOtherKind: isSpeculator });
}

/** The drafters that have been given up on. A process may plan several times, and should wait and warn only once. */
const givenUp = new Set<string>();

/** Runs `get`. If it fails, this says that `flag` goes on without `drafter`, and returns undefined. */
export async function orWithout<T>(
  flag: string,
  drafter: string,
  { target, reporter }: DownloadContext,
  get: () => Promise<T>,
): Promise<T | undefined> {
  const key = `${target.source.folder} ${target.precision} ${drafter}`;
  if (givenUp.has(key)) return undefined;
  try {
    return await get();
  } catch (error) {
    givenUp.add(key);
    reporter.info(`${flag} auto goes on without ${drafter}: ${messageOf(error)}`);
    return undefined;
  }
}
