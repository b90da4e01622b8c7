import type { DraftInput, DraftOutput } from '../drafting/loop/draft-loop.js';
import type { WorkerProgram } from '../worker/start-worker.js';

export const DRAFT_WORKER: WorkerProgram<DraftInput, DraftOutput> = {
  role: 'draft-worker',
  loopEntry: new URL('./loop-main.js', import.meta.url),
  importServices: async () => (await import('./service.js')).draftServices,
};
