import type { WorkerProgram } from '../services/worker.js';
import type { TargetInput, TargetOutput } from './target-engine.js';

export const TARGET_WORKER: WorkerProgram<TargetInput, TargetOutput> = {
  role: 'target-worker',
  engineEntry: new URL('./engine-main.js', import.meta.url),
  importServices: async () => (await import('./service.js')).targetServices,
};
