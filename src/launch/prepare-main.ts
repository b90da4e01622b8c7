// Converts and times models, one after another, before the workers start. In a process of its own the
// timings are undisturbed, and the memory that quantising takes is not held by a worker for good.
import { SILENT } from '../model/settings.js';
import { loadWithAddOns, type TargetSpec } from '../runner/add-ons.js';
import { runChild, sendToParent } from '../services/process/run-child.js';

runChild<TargetSpec[]>('outrider prepare', async (specs) => {
  const reporter = { ...SILENT, info: (info: string) => sendToParent({ info }) };
  for (const spec of specs) {
    const { runner } = await loadWithAddOns(spec, reporter, { shardProcesses: true });
    runner.release();
  }
  sendToParent({ ready: '' });
});
