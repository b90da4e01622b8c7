import { serviceSettings } from '../../coordinator/settings.js';
import { TREE_OPTIONS } from '../../options/generation.js';
import { inGroup } from '../../options/groups.js';
import { option } from '../../options/option.js';
import { API_OPTIONS, ROLE_OPTIONS } from '../../options/service.js';
import { STACK_OPTIONS } from '../../options/stack.js';
import { jsonLog } from '../../services/telemetry/log.js';
import { defineCommand } from '../command.js';
import { requireRedis, serveUntilStopped } from '../role.js';

const { model, precision, schedule } = STACK_OPTIONS;

export const coordinator = defineCommand({
  name: 'coordinator',
  title: 'outrider coordinator',
  summary: "Serve a cluster's model over HTTP and gRPC, on the workers that it finds through Redis",
  examples: [
    ['Serve GPT-2 on the workers that share this Redis', 'outrider coordinator --redis redis://127.0.0.1:6379'],
    [
      'Serve other machines, with API keys and a secret for the workers',
      'outrider coordinator --redis redis://127.0.0.1:6379 --host 0.0.0.0 --api-key-file keys.txt --cluster-secret "$SECRET"',
    ],
  ],
  options: {
    model,
    schedule: { ...schedule, help: `${schedule.help}; auto leaves it to each draft worker` },
    ...inGroup('Model', {
      precision: option(
        precision,
        'The precision that target workers must have. The default is that of the first to join',
      ),
    }),
    ...TREE_OPTIONS,
    ...ROLE_OPTIONS,
    ...API_OPTIONS,
  },
  everyday: [
    'redis',
    'cluster',
    'model',
    'host',
    'port',
    'grpcPort',
    'apiKey',
    'servedModelName',
    'clusterSecret',
    'maxQueue',
  ],
  async run(options) {
    const redis = requireRedis('coordinator', options);
    const settings = serviceSettings(options);
    const log = await jsonLog('coordinator', options.logLevel);
    const { startStandalone } = await import('../../launch/standalone-coordinator.js');
    await serveUntilStopped(await startStandalone({ ...options, redis }, settings, log), options, log, {
      model: options.model,
    });
  },
});
