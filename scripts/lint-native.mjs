// `npm run lint:native`: clang-format and clang-tidy over native/, each file with the flags that it is built with.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { compilationUnits, HOST } from './native.mjs';

const root = fileURLToPath(new URL('..', import.meta.url));

/** @type {(program: string, args: string[]) => void} */
function check(program, args) {
  const { status, error, stdout, stderr } = spawnSync(program, args, { cwd: root, encoding: 'utf8' });
  if (status === 0) return;
  console.error(error ? `cannot run ${program}: ${error.message}` : stdout + stderr);
  process.exitCode = 1;
}

const sources = ['native', path.join('test', 'native')].flatMap((folder) =>
  fs
    .readdirSync(path.join(root, folder), { recursive: true, encoding: 'utf8' })
    .filter((name) => /\.(h|cpp)$/.test(name))
    .map((name) => path.join(folder, name)),
);
check('clang-format', ['--dry-run', '--Werror', ...sources]);
for (const { file, flags } of compilationUnits(HOST)) check('clang-tidy', ['--quiet', file, '--', ...flags]);
