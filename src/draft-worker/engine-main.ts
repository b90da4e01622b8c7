import { type DraftInput, DraftLoop, type DraftOutput } from '../drafting/draft-loop.js';
import type { DraftingSpec } from '../drafting/drafter-spec.js';
import { loadDrafters } from '../drafting/load-drafter.js';
import { runEngine } from '../services/engine.js';

await runEngine<DraftingSpec, DraftInput, DraftOutput>(
  async (spec, send) => new DraftLoop(await loadDrafters(spec), send),
);
