// The cache of converted weights. A folder appears in it only when it is whole.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { withLock } from '../lock.js';
import { readWeights, type StoredWeights } from './weight-file.js';

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}

/** A new folder to build in, beside `folder`. Those that killed processes on this host left behind are removed. */
function scratchFolder(folder: string): string {
  const [parent, prefix] = [path.dirname(folder), `partial-${os.hostname()}-`];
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

/** The weights in `folder`. If they are missing or damaged, `write` first makes them in the folder that it is given. */
export async function ensureFolder(
  folder: string,
  write: (scratch: string) => Promise<unknown>,
): Promise<StoredWeights> {
  const convertOnce = async () => {
    if (readWeights(folder)) return;
    await withScratchFolder(folder, async (scratch) => {
      await write(scratch);
      if (readWeights(folder)) return;
      fs.rmSync(folder, { recursive: true, force: true });
      fs.renameSync(scratch, folder);
    });
  };
  return readWeights(folder) ?? withLock(folder, convertOnce).then(() => readWeights(folder)!);
}
