import path from 'node:path';
import { writeError } from './disk.js';
import { makeFolder } from './files.js';

/**
 * Runs `work` while no other process runs it for the same `file`. The lock of a killed process lapses
 * after ten seconds, and so does that of one whose thread is busy for that long, so `work` must stay
 * correct without it: it saves effort, and atomic renames keep the files whole. `advice` is as for `makeFolder`.
 */
export async function withLock<T>(file: string, work: () => Promise<T>, advice?: string): Promise<T> {
  const { lock } = await import('proper-lockfile');
  makeFolder(path.dirname(file), advice);
  for (;;) {
    const release = await lock(file, { realpath: false, onCompromised() {} }).catch((error: NodeJS.ErrnoException) => {
      if (error.code !== 'ELOCKED') throw writeError(file, error, advice);
    });
    if (release) return work().finally(() => release().catch(() => {}));
    await new Promise((resolve) => setTimeout(resolve, 200));
  }
}
