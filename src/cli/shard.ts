import path from 'node:path';
import { resolveModel } from '../model/checkpoint/resolve.js';
import { parseDevice } from '../model/device.js';
import { addressOf } from '../services/address.js';
import { checkCores, pinTo } from '../services/affinity.js';
import { defaultCacheDir, defaultThreads, hubSettings } from '../services/environment.js';
import { option } from '../services/options/option.js';
import { port, ROLE_OPTIONS } from '../services/options/service.js';
import { STACK_OPTIONS } from '../services/options/stack.js';
import { jsonLog } from '../services/telemetry/log.js';
import { defineCommand } from './command.js';
import { guardedCredentials } from './role.js';

const { model, threads, device, cacheDir } = STACK_OPTIONS;
const { host, allowAnonymous, clusterSecret, clusterCert, clusterKey, clusterCa, logLevel } = ROLE_OPTIONS;

export const shard = defineCommand({
  name: 'shard',
  title: 'outrider shard',
  summary: 'Run one shard of a target on this host, for a worker that names it in --shards',
  options: {
    ...{ model, threads, device, cacheDir, host },
    port: option(port, 'The port that its leader dials; 0 takes any free one', 50061),
    ...{ allowAnonymous, clusterSecret, clusterCert, clusterKey, clusterCa, logLevel },
  },
  async run(options) {
    const [credentials, device] = [guardedCredentials(options, 'shard'), parseDevice(options.device)];
    checkCores(device);
    pinTo(device);
    const log = await jsonLog('shard', options.logLevel);
    const [{ startShard }, { checkDevice }] = await Promise.all([
      import('../shard/server.js'),
      import('../model/runtime/probe.js'),
    ]);
    await checkDevice(device);
    const source = await resolveModel(options.model, hubSettings(), log);
    const [threads, cacheDir] = [
      options.threads ?? defaultThreads(),
      path.resolve(options.cacheDir ?? defaultCacheDir()),
    ];
    const { host, port } = options;
    const address = addressOf(
      host,
      await startShard({ source, threads, device, cacheDir, host, port, credentials }, log),
    );
    log.event(`listening on ${address}`, { serves: source.name, address });
  },
});
