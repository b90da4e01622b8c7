import { once } from 'node:events';
import { startLocalStack } from '../coordinator/local-stack.js';
import { TREE_OPTIONS } from '../services/options/generation.js';
import { option, text, whole } from '../services/options/option.js';
import { MAX_BATCH, STACK_OPTIONS } from '../services/options/stack.js';
import { defineCommand } from './command.js';
import { TERMINAL } from './terminal.js';

/** How long running requests get after SIGTERM. Ctrl-C stops at once. */
const DRAIN_MS = 20_000;

export const serve = defineCommand({
  name: 'serve',
  summary: 'Serve a model over gRPC, with a coordinator and local workers',
  options: {
    ...STACK_OPTIONS,
    ...TREE_OPTIONS,
    host: option(text('HOST'), 'The address to listen on', '127.0.0.1'),
    grpcPort: option(whole(0, 65535), 'The gRPC port; 0 takes any free one', 50051),
    maxBatch: option(whole(1, MAX_BATCH), 'How many requests run at once; the rest wait', 16),
  },
  async run(options) {
    const { pino } = await import('pino');
    const log = pino({ base: undefined }, process.stderr);
    const stack = await startLocalStack(options, {
      ...TERMINAL,
      info: (message) => log.info(message),
      warn: (message) => log.warn(message),
    });
    const { drafter } = await stack.describeWorkers();
    const { model, precision, host } = options;
    if (!/^(127\.|localhost$|::1$)/.test(host))
      log.warn(`anyone who can reach ${stack.address} can use it: there is no authentication`);
    const stopped = Promise.race([
      once(process, 'SIGINT').then(() => 0),
      once(process, 'SIGTERM').then(() => DRAIN_MS),
    ]);
    log.info(
      { model, precision, drafters: drafter?.drafters ?? [], grpc: stack.address },
      `listening on ${stack.address}`,
    );
    const graceMs = await stopped;
    log.info('stopping');
    await stack.stop(graceMs);
  },
});
