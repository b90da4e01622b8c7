// Converts and times models, one after another, before the workers start. In a process of its own the
// timings are undisturbed, and the memory that quantising takes is not held by a worker for good.
import { SILENT } from '../model/settings.js';
import { runChild, tellParent } from '../services/child.js';
import { openRunner, type ShardedSpec } from '../services/shards/connect.js';

runChild<ShardedSpec[]>('outrider prepare', async (specs) => {
  for (const spec of specs) (await openRunner(spec, { ...SILENT, info: (info) => tellParent({ info }) })).release();
  tellParent({ ready: '' });
});
