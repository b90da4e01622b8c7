import { execFile, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { promisify } from 'node:util';
import { withLock } from '../../src/model/lock.js';
import { scratch } from './checkpoints.js';
import { launch, ROOT, until } from './processes.js';

const isInstalled = (program) => spawnSync(program, ['--version']).status === 0;

/** The machine's own, or else conda-forge's. */
async function redisServer() {
  if (isInstalled('redis-server')) return 'redis-server';
  const prefix = path.join(ROOT, 'node_modules', '.cache', 'redis-server');
  const program = path.join(prefix, 'bin', 'redis-server');
  await withLock(prefix, async () => {
    if (isInstalled(program)) return;
    if (!isInstalled('micromamba')) throw new Error('the tests need redis-server, or micromamba to fetch it');
    fs.rmSync(prefix, { recursive: true, force: true });
    const create = ['create', '--yes', '--prefix', prefix, '--override-channels', '-c', 'conda-forge', 'redis-server'];
    await promisify(execFile)('micromamba', create);
  });
  return program;
}

export async function freePort() {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** A Redis that saves nothing, unless `flags` say so. It can be killed, and started again on the same port and folder. */
export async function startRedis(flags = []) {
  const port = await freePort();
  const args = ['--port', port, '--bind', '127.0.0.1', '--dir', scratch(), '--save', '', ...flags];
  let run;
  const redis = {
    port,
    url: `redis://127.0.0.1:${port}`,
    async start() {
      run = launch(await redisServer(), args);
      await until(() => run.stdout.includes('Ready to accept') || run.child.exitCode !== null);
      if (run.child.exitCode !== null) throw new Error(run.stdout);
    },
    signal: (name) => run.child.kill(name),
    kill: () => run.child.kill('SIGKILL') && run.ended,
  };
  await redis.start();
  return redis;
}
