// The entry of a target worker's loop thread.
import { SILENT } from '../model/settings.js';
import { loadWithAddOns, type TargetSpec } from '../runner/add-ons.js';
import type { KvLimits } from '../runtime/runner-spec.js';
import { runLoop } from '../worker/worker-loop.js';
import { type TargetInput, TargetLoop, type TargetOutput } from './loop/target-loop.js';

await runLoop<TargetSpec & KvLimits, TargetInput, TargetOutput>(async (spec, send, host) => {
  const target = await loadWithAddOns(spec, SILENT, { shardProcesses: true });
  target.runner.leader?.failed.catch(host.fail);
  return new TargetLoop(target, send, spec, host);
});
