import { serviceSettings } from '../../coordinator/settings.js';
import { startLocalStack } from '../../launch/local-stack.js';
import { TREE_OPTIONS } from '../../options/generation.js';
import { API_OPTIONS, BATCH_OPTIONS, EDGE_DRAFTER_OPTIONS, ROLE_OPTIONS } from '../../options/service.js';
import { STACK_OPTIONS } from '../../options/stack.js';
import { jsonLog } from '../../services/telemetry/log.js';
import { defineCommand } from '../command.js';
import { ADVERTISE, serveUntilStopped } from '../role.js';

export const serve = defineCommand({
  name: 'serve',
  summary: 'Serve a model over HTTP and gRPC, with a coordinator and local workers',
  options: {
    ...STACK_OPTIONS,
    ...TREE_OPTIONS,
    ...BATCH_OPTIONS,
    ...EDGE_DRAFTER_OPTIONS,
    ...ROLE_OPTIONS,
    ...API_OPTIONS,
    advertise: ADVERTISE,
  },
  async run(options) {
    const service = serviceSettings(options);
    const log = await jsonLog('coordinator', options.logLevel);
    const stack = await startLocalStack({ ...options, service }, log);
    const { model, precision } = options;
    const { target, drafter } = await stack.describeWorkers();
    const fields = {
      model,
      precision,
      engine: target.target?.engine,
      drafters: drafter?.drafters ?? [],
      edgeDrafters: stack.edgeDrafters,
      kvCacheTokens: target.target?.capacityTokens,
    };
    await serveUntilStopped(stack, options, log, fields);
  },
});
