import { type DraftInput, DraftLoop, type DraftOutput, type ScheduleSpec } from '../drafting/draft-loop.js';
import type { DraftingSpec } from '../drafting/drafter-spec.js';
import { loadDrafters } from '../drafting/load-drafter.js';
import { runEngine } from '../services/engine.js';

await runEngine<DraftingSpec & ScheduleSpec, DraftInput, DraftOutput>(
  async (spec, send, host) => new DraftLoop(await loadDrafters(spec, host.fail), send, spec, host),
);
