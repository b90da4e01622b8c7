import { loadRunner } from '../model/runner.js';
import type { KvLimits, RunnerSpec } from '../model/runner-spec.js';
import { SILENT } from '../model/settings.js';
import { runEngine } from '../services/engine.js';
import { TargetEngine, type TargetInput, type TargetOutput } from './target-engine.js';

await runEngine<RunnerSpec & KvLimits, TargetInput, TargetOutput>(
  async (spec, send) => new TargetEngine(await loadRunner(spec, SILENT), send, spec),
);
