// The built command, as users run it.
import { execFileSync, spawn } from 'node:child_process';
import path from 'node:path';
import { expect, vi } from 'vitest';

export const ROOT = path.join(import.meta.dirname, '..', '..');

export function launch(command, args, { env = {}, input, detached = false, cwd = ROOT } = {}) {
  const child = spawn(command, args.map(String), { cwd, detached, env: { ...process.env, ...env } });
  const run = { child, stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      run[name] += text;
    });
  }
  child.stdin.end(input);
  run.ended = new Promise((resolve) =>
    child.on('close', (code) => resolve({ code, stdout: run.stdout, stderr: run.stderr })),
  );
  return run;
}

/** Reading these takes Node.js 60 ms in every process. The tests' own process has read them, and downloads the models. */
const QUICK = { NODE_EXTRA_CA_CERTS: undefined };

export const start = (args, options = {}) =>
  launch(process.execPath, ['dist/cli/main.js', ...args], { ...options, env: { ...QUICK, ...options.env } });
export const outrider = (args, options) => start(args, options).ended;
export const until = (check) => vi.waitUntil(check, { timeout: 60_000, interval: 25 });

/** The lines of `generate --json`. */
export async function generateJson(args, options) {
  const { code, stdout, stderr } = await outrider(['generate', '--json', ...args], options);
  expect(code, stderr).toBe(0);
  return stdout
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
}

/** Waits for a role to listen, and adds its addresses to the run. */
export async function listening(run) {
  await until(() => /listening on.*\n/.test(run.stderr) || run.child.exitCode !== null);
  const line = run.stderr.split('\n').find((text) => text.includes('listening on'));
  expect(line, run.stderr).toBeDefined();
  const { grpc: address, http: url } = JSON.parse(line);
  const stop = () => run.child.kill('SIGINT') && run.ended;
  return Object.assign(run, { address, url, stop });
}

export const serve = (args, options) => listening(start(['serve', '--grpc-port', 0, '--port', 0, ...args], options));

function liveProcesses() {
  return execFileSync('ps', ['-A', '-o', 'pid=,ppid=,stat=,args='], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map((line) => /(\d+)\s+(\d+)\s+(\S+)\s+(.*)/.exec(line))
    .filter((match) => !match[3].startsWith('Z'))
    .map((match) => ({ pid: Number(match[1]), parent: Number(match[2]), title: match[4].trim() }));
}

export function descendants(pid, all = liveProcesses()) {
  return all.filter(({ parent }) => parent === pid).flatMap((child) => [child, ...descendants(child.pid, all)]);
}

export const workerOf = (pid, role) => descendants(pid).find(({ title }) => title === `outrider ${role}`)?.pid;
export const anyAlive = (pids) => liveProcesses().some(({ pid }) => pids.includes(pid));
