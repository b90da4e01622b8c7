// An edge client's drafter. In a process of its own its passes never block the application, and any number of clients
// and threads can have one, although ONNX Runtime can be loaded in only one thread of a process.
import { setPriority } from 'node:os';
import { setImmediate as readMessages } from 'node:timers/promises';
import { Notifier } from '../../concurrency/async.js';
import { type EdgeInput, EdgeLoop } from '../../drafting/edge/edge-loop.js';
import type { DraftingSpec } from '../../drafting/setup/choose-drafters.js';
import { loadDrafter, openResources } from '../../drafting/setup/load-drafters.js';
import { pinTo } from '../../services/process/affinity.js';
import { runChild, tellParent } from '../../services/process/run-child.js';

/** Where the two share a core, the application's messages must not wait for a pass. */
const NICENESS = 10;

runChild<DraftingSpec>('outrider edge-drafter', async (spec) => {
  pinTo(spec.device);
  const drafter = await loadDrafter(spec.drafters[0]!, await openResources(spec));
  const loop = new EdgeLoop(drafter, (output) => tellParent({ output }));
  const [inbox, mail] = [[] as EdgeInput[], new Notifier()];
  process.on('message', (input: EdgeInput) => {
    inbox.push(input);
    mail.ring();
  });
  try {
    setPriority(NICENESS);
  } catch {
    // It is lower already.
  }
  tellParent({ ready: drafter.decodeAlone ? 'can go alone' : '' });
  for (;;) {
    for (const input of inbox.splice(0)) await loop.receive(input);
    if (await loop.step()) await readMessages();
    else await mail.until(() => inbox.length > 0);
  }
});
