// Sets up a Python environment for the trainer in training/, and runs the trainer in it.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import readline from 'node:readline';
import { fileURLToPath } from 'node:url';
import { OutriderError } from '../errors.js';
import { digest, writeAtomically } from '../model/files.js';
import { withLock } from '../model/lock.js';
import type { Reporter } from '../model/settings.js';
import type { TrainerHost } from './requests.js';

const PACKAGE = fileURLToPath(new URL('../../training', import.meta.url));
const REQUIREMENTS = path.join(PACKAGE, 'requirements.txt');
const WINDOWS = process.platform === 'win32';
/** A line of the trainer's output that starts with this is a request in JSON, and not a report of progress. */
const REQUEST_MARK = '@request ';

type LineHandler = (line: string, child: ChildProcessWithoutNullStreams) => void;

/**
 * Runs a program, and on failure rejects with `what` and the last line of its standard error. The child's standard
 * input stays open for as long as this process lives.
 */
function run(what: string, command: string, args: readonly string[], onLine: LineHandler = () => {}): Promise<void> {
  const env = {
    ...process.env,
    PYTHONPATH: PACKAGE,
    PYTHONSAFEPATH: '1',
    PYTHONDONTWRITEBYTECODE: '1',
    PYTHONUTF8: '1',
  };
  const child = spawn(command, args, { env });
  const end = () => child.kill('SIGKILL');
  process.once('exit', end);
  let last = '';
  readline.createInterface(child.stdout).on('line', (line) => onLine(line, child));
  // A write fails only if the child has died, which `close` reports.
  child.stdin.on('error', () => {});
  readline.createInterface(child.stderr).on('line', (line) => {
    if (line.trim() !== '' && !line.startsWith('[notice]')) last = line.replace(/^\w*Error: /, '');
  });
  return new Promise<void>((resolve, reject) => {
    const fail = (cause: string) => reject(new OutriderError('FAILED_PRECONDITION', `${what}: ${cause}`));
    child.on('error', (error) => fail(`cannot run ${command} (${(error as NodeJS.ErrnoException).code})`));
    child.on('close', (code, signal) => {
      if (code === 0) resolve();
      else fail(signal ? `it died (${signal}), and may have run out of memory` : last || `exit code ${code}`);
    });
  }).finally(() => process.off('exit', end));
}

/** Makes or completes the virtual environment, and returns its interpreter. A complete one is left as it is. */
export async function ensurePython(venv: string, reporter: Reporter): Promise<string> {
  const python = path.join(venv, WINDOWS ? 'Scripts/python.exe' : 'bin/python');
  const ready = path.join(venv, `outrider-${digest(fs.readFileSync(REQUIREMENTS))}`);
  const isReady = () => fs.existsSync(ready) && fs.existsSync(python);
  if (isReady()) return python;
  await withLock(venv, async () => {
    if (isReady()) return;
    if (fs.existsSync(venv) && fs.readdirSync(venv).length > 0 && !fs.existsSync(path.join(venv, 'pyvenv.cfg')))
      throw new OutriderError('INVALID_ARGUMENT', `${venv} is not a Python environment; give another --venv`);
    reporter.info(`Installing PyTorch in ${venv}. That is done once, and can take some minutes and 6 GB…`);
    if (!fs.existsSync(python) || !fs.existsSync(path.join(path.dirname(python), WINDOWS ? 'pip.exe' : 'pip')))
      await run('training needs Python 3.10 or later, with venv', WINDOWS ? 'python' : 'python3', ['-m', 'venv', venv]);
    const install = ['-m', 'pip', 'install', '--quiet', '--no-input', '--requirement', REQUIREMENTS];
    await run(`cannot install PyTorch in ${venv}`, python, install);
    writeAtomically(ready, '');
  });
  return python;
}

/** Runs the trainer to its end. If one of its requests fails, this ends it and rejects with that request's error. */
export async function runTrainer(
  python: string,
  jobFile: string,
  host: TrainerHost,
  reporter: Reporter,
): Promise<void> {
  let answering: Promise<unknown> = Promise.resolve();
  try {
    await run('training failed', python, ['-m', 'outrider_train', jobFile], (line, child) => {
      if (!line.startsWith(REQUEST_MARK)) return reporter.info(line);
      answering = host
        .answer(JSON.parse(line.slice(REQUEST_MARK.length)))
        .then((reply) => child.stdin.write(`${JSON.stringify(reply ?? null)}\n`));
      // The trainer exits when its standard input closes.
      answering.catch(() => child.stdin.end());
    });
  } finally {
    // The trainer may have died during a request, and the host must be idle before it is released.
    await answering;
  }
}
