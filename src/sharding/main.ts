// The entry point of a shard that its leader starts as a child process.
import { addressOf } from '../services/network/address.js';
import { runChild, tellParent } from '../services/process/run-child.js';
import type { ShardSettings } from './connect.js';
import { startShard } from './server.js';

runChild<ShardSettings>('outrider shard', async (settings) => {
  const log = {
    info: (info: string) => tellParent({ info }),
    warn: (warn: string) => tellParent({ warn }),
    progress() {},
  };
  tellParent({ ready: addressOf(settings.host, (await startShard(settings, log)).port) });
});
