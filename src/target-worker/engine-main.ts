import { SILENT } from '../model/settings.js';
import type { KvLimits } from '../runtime/runner-spec.js';
import { runEngine } from '../services/engine.js';
import { openRunner, type ShardedSpec } from '../services/shards/connect.js';
import { TargetEngine, type TargetInput, type TargetOutput } from './target-engine.js';

await runEngine<ShardedSpec & KvLimits, TargetInput, TargetOutput>(async (spec, send, host) => {
  const runner = await openRunner(spec, SILENT);
  runner.leader?.failed.catch(host.fail);
  return new TargetEngine(runner, send, spec, host);
});
