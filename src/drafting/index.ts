// The public interface for writing a drafter: `outrider/drafting`.
export type { Draws } from '../decoding/acceptance/draws.js';
export type { Guess } from '../decoding/candidate-tree.js';
export type { History } from '../decoding/penalties.js';
export type { Ranking } from '../decoding/ranking.js';
export type { TopLogits } from '../decoding/retrieval/top-logits.js';
export { rank, type Sampling } from '../decoding/sampler.js';
export type * from './capabilities.js';
export type * from './draft-sequence.js';
export type * from './drafter.js';
