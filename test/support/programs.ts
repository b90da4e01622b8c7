import { execFile, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';
import { withLock } from '../../src/model/lock.js';
import { ROOT } from './processes.js';

/** Its path, if it is on the PATH. */
export const installed = (name) =>
  spawnSync('sh', ['-c', 'command -v "$0"', name], { encoding: 'utf8' }).stdout.trim() || undefined;

/** The machine's own, or else conda-forge's. */
export async function program(name, condaPackage = name) {
  const own = installed(name);
  if (own) return own;
  const prefix = path.join(ROOT, 'node_modules', '.cache', condaPackage);
  const fetched = path.join(prefix, 'bin', name);
  await withLock(prefix, async () => {
    if (fs.existsSync(fetched)) return;
    if (!installed('micromamba')) throw new Error(`the tests need ${name}, or micromamba to fetch it`);
    fs.rmSync(prefix, { recursive: true, force: true });
    const create = ['create', '--yes', '--prefix', prefix, '--override-channels', '-c', 'conda-forge', condaPackage];
    await promisify(execFile)('micromamba', create);
  });
  return fetched;
}
