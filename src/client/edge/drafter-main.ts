// The entry of the process that runs an edge client's drafter. There its passes never block the application. Also, ONNX
// Runtime can be loaded in only one thread of a process, and this way any number of clients and threads can have a
// drafter.
import { setPriority } from 'node:os';
import { setImmediate as readMessages } from 'node:timers/promises';
import { Notifier } from '../../concurrency/async.js';
import { type EdgeInput, EdgeLoop } from '../../drafting/edge/edge-loop.js';
import type { DraftingSpec } from '../../drafting/setup/choose-drafters.js';
import { loadDrafter, openResources } from '../../drafting/setup/load-drafters.js';
import { GrammarPool } from '../../grammar/matching/grammar-pool.js';
import { pinTo } from '../../services/process/affinity.js';
import { runChild, sendToParent } from '../../services/process/run-child.js';

/**
 * The drafter runs at a low priority, so that the application's messages do not wait for a pass where they share a
 * core.
 */
const NICENESS = 10;

runChild<DraftingSpec>('outrider edge-drafter', async (spec) => {
  pinTo(spec.device);
  const drafter = await loadDrafter(spec.drafters[0]!, await openResources(spec));
  const loop = new EdgeLoop(drafter, (output) => sendToParent({ output }), new GrammarPool(spec.context.folder));
  const inbox: EdgeInput[] = [];
  const arrivals = new Notifier();
  process.on('message', (input: EdgeInput) => {
    inbox.push(input);
    arrivals.notify();
  });
  try {
    setPriority(NICENESS);
  } catch {
    // The priority is lower already.
  }
  sendToParent({ ready: drafter.decodeAlone ? 'can go alone' : '' });
  for (;;) {
    for (const input of inbox.splice(0)) await loop.receive(input);
    if (await loop.step()) await readMessages();
    else await arrivals.until(() => inbox.length > 0);
  }
});
