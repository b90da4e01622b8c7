// The entry point of a shard that its leader starts as a child process.
import { addressOf } from '../services/network/address.js';
import { runChild, sendToParent } from '../services/process/run-child.js';
import type { ShardSettings } from './connect.js';
import { startShard } from './server.js';

runChild<ShardSettings>('outrider shard', async (settings) => {
  const log = {
    info: (info: string) => sendToParent({ info }),
    warn: (warn: string) => sendToParent({ warn }),
    progress() {},
  };
  sendToParent({ ready: addressOf(settings.host, (await startShard(settings, log)).port) });
});
