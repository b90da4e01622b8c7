import { execFile, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';
import { withLock } from '../../src/model/lock.js';
import { ROOT } from './processes.js';

/** Its path, if it is on the PATH. */
export const installed = (name) =>
  spawnSync('sh', ['-c', 'command -v "$0"', name], { encoding: 'utf8' }).stdout.trim() || undefined;

/** A folder with conda-forge's package, whose program is `name`. It is for the host, or else for `platform`. */
export async function condaPrefix(condaPackage, name, platform?) {
  const prefix = path.join(ROOT, 'node_modules', '.cache', platform ? `${name}-${platform}` : condaPackage);
  await withLock(prefix, async () => {
    if (fs.existsSync(path.join(prefix, 'bin', name))) return;
    if (!installed('micromamba')) throw new Error(`the tests need ${name}, or micromamba to fetch it`);
    fs.rmSync(prefix, { recursive: true, force: true });
    const create = ['create', '--yes', '--prefix', prefix, '--override-channels', '-c', 'conda-forge', condaPackage];
    await promisify(execFile)('micromamba', [...create, ...(platform ? ['--platform', platform] : [])]);
  });
  return prefix;
}

/** The machine's own, or else conda-forge's. */
export async function program(name, condaPackage = name) {
  return installed(name) ?? path.join(await condaPrefix(condaPackage, name), 'bin', name);
}
