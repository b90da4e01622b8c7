import { type DraftInput, DraftLoop, type DraftOutput } from '../drafting/draft-loop.js';
import type { DraftingSpec } from '../drafting/drafter-spec.js';
import { loadDrafter } from '../drafting/load-drafter.js';
import { runEngine } from '../services/engine.js';

await runEngine<DraftingSpec, DraftInput, DraftOutput>(
  async ({ drafters, context }, send) =>
    new DraftLoop(await Promise.all(drafters.map((spec) => loadDrafter(spec, context))), send),
);
