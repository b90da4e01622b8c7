import fs from 'node:fs';
import path from 'node:path';
import { expect } from 'vitest';
import { digest } from '../../src/model/files.js';
import { withLock } from '../../src/model/lock.js';
import { launch, ROOT } from './processes.js';

/** A folder with these packages from PyPI, installed the first time that it is asked for. */
export async function pythonPackages(packages) {
  const folder = path.join(ROOT, 'node_modules', '.cache', `python-${digest(packages.join())}`);
  await withLock(folder, async () => {
    if (fs.existsSync(folder)) return;
    const partial = `${folder}.partial`;
    fs.rmSync(partial, { recursive: true, force: true });
    const install = [
      '-m',
      'pip',
      'install',
      '--quiet',
      '--no-compile',
      '--disable-pip-version-check',
      '--target',
      partial,
      ...packages,
    ];
    const { code, stderr } = await launch('python3', install).ended;
    expect(code, `the tests need ${packages.join(' ')}, and python3 with pip to fetch it: ${stderr}`).toBe(0);
    fs.renameSync(partial, folder);
  });
  return folder;
}

/** Runs a script that reads JSON and prints JSON. */
export async function runPython(script, packages, input) {
  const env = { PYTHONPATH: await pythonPackages(packages) };
  const { code, stdout, stderr } = await launch('python3', [script], { env, input: JSON.stringify(input) }).ended;
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}
