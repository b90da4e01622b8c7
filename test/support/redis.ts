import { once } from 'node:events';
import net from 'node:net';
import { scratch } from './checkpoints.js';
import { launch, until } from './processes.js';
import { program } from './programs.js';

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
    /** `more` are flags for this start only. They override the others. */
    async start(more = []) {
      run = launch(await program('redis-server'), [...args, ...more]);
      await until(() => run.stdout.includes('Ready to accept') || run.child.exitCode !== null);
      if (run.child.exitCode !== null) throw new Error(run.stdout);
    },
    signal: (name) => run.child.kill(name),
    kill: () => run.child.kill('SIGKILL') && run.ended,
  };
  await redis.start();
  return redis;
}
