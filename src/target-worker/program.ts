import type { WorkerProgram } from '../worker/start-worker.js';
import type { TargetInput, TargetOutput } from './loop/target-loop.js';

export const TARGET_WORKER: WorkerProgram<TargetInput, TargetOutput> = {
  role: 'target-worker',
  loopEntry: new URL('./loop-main.js', import.meta.url),
  importServices: async () => (await import('./service.js')).targetServices,
};
