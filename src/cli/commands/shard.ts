import path from 'node:path';
import { resolveTarget } from '../../launch/target-source.js';
import { inGroup } from '../../options/groups.js';
import { only, option } from '../../options/option.js';
import { CLUSTER_CREDENTIALS, port, ROLE_OPTIONS } from '../../options/service.js';
import { STACK_OPTIONS } from '../../options/stack.js';
import { openEngine } from '../../runtime/engines.js';
import { addressOf } from '../../services/network/address.js';
import { serveProbes } from '../../services/network/probes.js';
import { deviceOf, pinTo } from '../../services/process/affinity.js';
import { defaultCacheDir, defaultThreads } from '../../services/process/environment.js';
import { jsonLog } from '../../services/telemetry/log.js';
import { defineCommand } from '../command.js';
import { guardedCredentials, stopSignal } from '../role.js';

export const shard = defineCommand({
  name: 'shard',
  title: 'outrider shard',
  summary: 'Run one shard of a target on this host, for a worker that names it in --shards',
  examples: [
    ['Run a shard for a target worker on another host', 'outrider shard --host 0.0.0.0 --cluster-secret "$SECRET"'],
    ['Run a shard on four cores of this machine', 'outrider shard --port 50062 --device cpu:4-7'],
  ],
  options: {
    ...only(STACK_OPTIONS, 'model', 'lora', 'threads', 'device', 'cacheDir'),
    host: ROLE_OPTIONS.host,
    ...inGroup('Serving', {
      port: option(port, 'The port to which the leading shard connects; 0 takes any free one', 50061),
      healthPort: option(port, 'An HTTP port for /healthz and /readyz. By default there is none'),
    }),
    drainSeconds: {
      ...ROLE_OPTIONS.drainSeconds,
      help: 'How long the leading shard gets to disconnect after SIGTERM',
      fallback: 0,
    },
    allowAnonymous: ROLE_OPTIONS.allowAnonymous,
    ...CLUSTER_CREDENTIALS,
    logLevel: ROLE_OPTIONS.logLevel,
  },
  everyday: ['model', 'host', 'port', 'device', 'threads', 'clusterSecret', 'healthPort'],
  async run(options) {
    const credentials = guardedCredentials(options, 'shard');
    const device = deviceOf(options.device);
    pinTo(device);
    const log = await jsonLog('shard', options.logLevel);
    const { host, port, healthPort } = options;
    let whyNotReady: string | undefined = 'the model is loading';
    if (healthPort !== undefined) (await serveProbes(host, healthPort, () => whyNotReady)).unref();
    const { startShard } = await import('../../sharding/server.js');
    // On a CPU the leader chooses the engine, so it cannot be opened yet.
    if (device.provider !== 'cpu') await openEngine({ engine: 'onnx', device, threads: 1 });
    const source = await resolveTarget(options, log);
    const threads = options.threads ?? defaultThreads();
    const cacheDir = path.resolve(options.cacheDir ?? defaultCacheDir());
    const running = await startShard({ source, threads, device, cacheDir, host, port, credentials }, log);
    const address = addressOf(host, running.port);
    const stopped = stopSignal(options);
    whyNotReady = undefined;
    log.event(`listening on ${address}`, { serves: source.name, address });
    const drainMs = await stopped;
    whyNotReady = 'the shard is stopping';
    await running.drain(drainMs);
    // The connection from the leader would keep the process alive.
    process.exit();
  },
});
