import { type DraftInput, DraftLoop, type DraftOutput, type ScheduleSpec } from '../drafting/draft-loop.js';
import type { DraftingSpec } from '../drafting/drafter-spec.js';
import { loadDrafters } from '../drafting/load-drafter.js';
import { runEngine } from '../services/engine.js';
import { Timeline } from '../services/timeline.js';

await runEngine<DraftingSpec & ScheduleSpec & { timeline?: boolean }, DraftInput, DraftOutput>(
  async (spec, send, host) => {
    const timeline = spec.timeline ? new Timeline() : undefined;
    return new DraftLoop(await loadDrafters(spec, host.fail), send, spec, { ...host, timeline });
  },
);
