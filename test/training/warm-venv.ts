import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { scratch } from '../support/checkpoints.js';

const SCRIPT = path.join(import.meta.dirname, 'warm_python.py');

/**
 * A stand-in for a ready Python environment, whose interpreter starts with PyTorch imported: see warm_python.py.
 * Its programs are not children of their caller, so a test of signals needs the real environment.
 */
export async function warmVenv(venv) {
  const realPython = path.join(venv, 'bin', 'python');
  const folder = scratch();
  const socket = path.join(folder, 'socket');
  const server = spawn(realPython, ['-B', SCRIPT, 'serve', socket], { stdio: ['pipe', 'pipe', 'inherit'] });
  await Promise.race([once(server.stdout, 'data'), once(server, 'exit')]);
  if (server.exitCode !== null) throw new Error(`${realPython} cannot import PyTorch`);

  const python = path.join(folder, 'bin', 'python');
  fs.mkdirSync(path.dirname(python));
  fs.writeFileSync(python, `#!/bin/sh\nexec "${realPython}" -S "${SCRIPT}" call "${socket}" "$@"\n`, { mode: 0o755 });
  // These files tell `outrider train` that the packages are installed.
  for (const name of fs.readdirSync(venv).filter((each) => each.startsWith('outrider-')))
    fs.copyFileSync(path.join(venv, name), path.join(folder, name));
  return { folder, python, stop: () => server.stdin.end() };
}
