import { runWorker } from '../services/worker.js';

runWorker(
  'outrider target-worker',
  new URL('./engine-main.js', import.meta.url),
  async () => (await import('./service.js')).serveTarget,
);
