import { serviceSettings } from '../../coordinator/settings.js';
import { TREE_OPTIONS } from '../../options/generation.js';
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
  options: {
    model,
    schedule: { ...schedule, help: `${schedule.help}; auto leaves it to each draft worker` },
    precision: option(precision, "The precision that targets must have; the first one's if not given"),
    ...TREE_OPTIONS,
    ...ROLE_OPTIONS,
    ...API_OPTIONS,
  },
  async run(options) {
    const [redis, settings] = [requireRedis('coordinator', options), serviceSettings(options)];
    const log = await jsonLog('coordinator', options.logLevel);
    const { startStandalone } = await import('../../launch/standalone-coordinator.js');
    await serveUntilStopped(await startStandalone({ ...options, redis }, settings, log), options, log, {
      model: options.model,
    });
  },
});
