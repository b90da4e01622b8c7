// The entry of a draft worker's loop thread.
import { type DraftInput, DraftLoop, type DraftOutput, type ScheduleSpec } from '../drafting/loop/draft-loop.js';
import type { DraftingSpec } from '../drafting/setup/choose-drafters.js';
import { loadDrafters } from '../drafting/setup/load-drafters.js';
import { GrammarPool } from '../grammar/matching/grammar-pool.js';
import { runLoop } from '../worker/worker-loop.js';

await runLoop<DraftingSpec & ScheduleSpec, DraftInput, DraftOutput>(
  async (spec, send, host) =>
    new DraftLoop(await loadDrafters(spec, host.fail), send, spec, host, new GrammarPool(spec.context.folder)),
);
