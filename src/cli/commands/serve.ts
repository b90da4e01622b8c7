import { serviceSettings } from '../../coordinator/settings.js';
import { startLocalStack } from '../../launch/local-stack.js';
import { TREE_OPTIONS } from '../../options/generation.js';
import { API_OPTIONS, BATCH_OPTIONS, EDGE_DRAFTER_OPTIONS, ROLE_OPTIONS } from '../../options/service.js';
import { STACK_OPTIONS } from '../../options/stack.js';
import { jsonLog } from '../../services/telemetry/log.js';
import { defineCommand, MODEL_ARGUMENT_HELP, modelOf } from '../command.js';
import { ADVERTISE_OPTIONS, serveUntilStopped } from '../role.js';

export const serve = defineCommand({
  name: 'serve',
  summary: 'Serve a model over HTTP and gRPC, with a coordinator and local workers',
  argument: ['model', MODEL_ARGUMENT_HELP],
  examples: [
    ["Serve GPT-2, with OpenAI's API and a chat page on port 8000", 'outrider serve'],
    [
      'Serve a chat model, with a smaller one as its drafter',
      'outrider serve --model HuggingFaceTB/SmolLM2-360M-Instruct --draft HuggingFaceTB/SmolLM2-135M-Instruct --precision q8',
    ],
    [
      'Serve other machines, with API keys and TLS',
      'outrider serve --host 0.0.0.0 --api-key-file keys.txt --tls-cert chain.pem --tls-key key.pem',
    ],
  ],
  options: {
    ...STACK_OPTIONS,
    ...TREE_OPTIONS,
    ...BATCH_OPTIONS,
    ...EDGE_DRAFTER_OPTIONS,
    ...ROLE_OPTIONS,
    ...API_OPTIONS,
    ...ADVERTISE_OPTIONS,
  },
  everyday: [
    'model',
    'precision',
    'draft',
    'host',
    'port',
    'grpcPort',
    'apiKey',
    'servedModelName',
    'maxBatch',
    'kvCacheMb',
    'device',
  ],
  async run(flags, invocation) {
    const options = { ...flags, model: modelOf(flags.model, invocation) };
    const service = serviceSettings(options);
    const log = await jsonLog('coordinator', options.logLevel);
    const stack = await startLocalStack({ ...options, service }, log);
    const { model } = options;
    const { target, drafter } = await stack.describeWorkers();
    const fields = {
      model,
      precision: target.target?.precision,
      engine: target.target?.engine,
      drafters: drafter?.drafters ?? [],
      edgeDrafters: stack.edgeDrafters,
      kvCacheTokens: target.target?.capacityTokens,
    };
    await serveUntilStopped(stack, options, log, fields);
  },
});
