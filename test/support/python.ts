import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { ROOT } from './processes.js';

/** A folder with these packages from PyPI, installed the first time that it is asked for. */
export function pythonPackages(name, packages) {
  const folder = path.join(ROOT, 'node_modules', '.cache', name);
  if (fs.existsSync(folder)) return folder;
  const partial = `${folder}.partial`;
  fs.rmSync(partial, { recursive: true, force: true });
  try {
    execFileSync('python3', ['-m', 'pip', 'install', '--quiet', '--target', partial, ...packages], {
      stdio: 'pipe',
    });
  } catch (error) {
    throw new Error(`the tests need ${packages.join(' and ')}, and python3 with pip to fetch it: ${error.message}`);
  }
  fs.renameSync(partial, folder);
  return folder;
}
