// The cache of converted weights. A folder appears in it only when it is whole, and is checked whenever it is used.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { checkDownloadedWeights } from '../checkpoint/hub-blob.js';
import type { ModelSource } from '../checkpoint/layout.js';
import { checkRoom, isDiskFull, isWritable, MOVE_CACHE, writeError } from '../disk.js';
import { withLock } from '../lock.js';
import type { Reporter } from '../settings.js';
import { damagedGraphs } from './graph-file.js';
import { faultsIn, inspectWeights } from './inspect.js';
import type { StoredWeights } from './weight-file.js';

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}

/** Makes a folder to build in, beside `folder`, and removes any that killed processes on this host left behind. */
function scratchFolder(folder: string): string {
  const parent = path.dirname(folder);
  const prefix = `partial-${os.hostname()}-`;
  for (const name of fs.readdirSync(parent)) {
    if (!name.startsWith(prefix) || isRunning(Number.parseInt(name.slice(prefix.length), 10))) continue;
    fs.rmSync(path.join(parent, name), { recursive: true, force: true });
  }
  const scratch = fs.mkdtempSync(path.join(parent, `${prefix}${process.pid}-`));
  fs.chmodSync(scratch, fs.statSync(parent).mode);
  return scratch;
}

/** Runs `use` on an empty folder beside `folder`, and then removes whatever is left of it. */
export async function withScratchFolder<T>(folder: string, use: (scratch: string) => Promise<T>): Promise<T> {
  const scratch = scratchFolder(folder);
  return use(scratch).finally(() => fs.rmSync(scratch, { recursive: true, force: true }));
}

/** How to make one entry of the cache. */
export interface EntryBuilder {
  /** The checkpoint that the entry is made from, if it is a language model's. */
  readonly source?: ModelSource;
  readonly reporter: Reporter;
  /** Estimates the most disk space that making the entry takes. */
  bytes(): number;
  /** Writes the weights into an empty folder. */
  write(scratch: string): Promise<unknown>;
}

/** Says that a cached file will be made again. `fault` is a clause that starts with its path. */
export function reportRebuild(fault: string, reporter: Reporter): void {
  reporter.info(`${fault}. Rebuilding it…`);
}

/** Says what loading an entry will make again, for a caller that leaves the loading to another process. */
export function reportFaults(folder: string, reporter: Reporter): void {
  for (const fault of faultsIn(folder)) reportRebuild(fault, reporter);
}

async function buildEntry(folder: string, { source, reporter, bytes, write }: EntryBuilder): Promise<StoredWeights> {
  // Another process may have made it while we waited for the lock.
  const { weights, fault } = inspectWeights(folder);
  if (weights) return weights;
  if (fault) {
    reportRebuild(fault, reporter);
    fs.rmSync(folder, { recursive: true, force: true });
  }
  await withScratchFolder(folder, async (scratch) => {
    checkRoom(path.dirname(folder), bytes(), `converting ${source?.name ?? 'a trained drafter'}`, MOVE_CACHE);
    if (source) await checkDownloadedWeights(source);
    await write(scratch);
    if (inspectWeights(folder).weights) return;
    fs.rmSync(folder, { recursive: true, force: true });
    fs.renameSync(scratch, folder);
  });
  const built = inspectWeights(folder);
  if (built.weights) return built.weights;
  throw new OutriderError('DATA_LOSS', `${built.fault ?? `${folder} is gone`}, just after it was made; ${MOVE_CACHE}`);
}

/** Returns the weights in `folder`, and makes them first if they are missing or damaged. */
export async function ensureFolder(folder: string, builder: EntryBuilder): Promise<StoredWeights> {
  const { weights, fault } = inspectWeights(folder);
  if (weights) {
    // A graph is saved again when it is next opened.
    for (const file of isWritable(folder) ? damagedGraphs(folder) : []) {
      reportRebuild(`${file} is damaged`, builder.reporter);
      fs.rmSync(file, { force: true });
    }
    return weights;
  }
  if (fault && !isWritable(path.dirname(folder)))
    throw new OutriderError(
      'DATA_LOSS',
      `${fault}, and the cache is read-only; give a --cache-dir that can be written`,
    );
  return withLock(folder, () => buildEntry(folder, builder), MOVE_CACHE).catch((error) => {
    throw isDiskFull(error) ? writeError(folder, error, MOVE_CACHE) : error;
  });
}
