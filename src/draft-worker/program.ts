import type { DraftInput, DraftOutput } from '../drafting/draft-loop.js';
import type { WorkerProgram } from '../services/worker.js';

export const DRAFT_WORKER: WorkerProgram<DraftInput, DraftOutput> = {
  role: 'draft-worker',
  engineEntry: new URL('./engine-main.js', import.meta.url),
  importServices: async () => (await import('./service.js')).draftServices,
};
