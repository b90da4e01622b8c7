// Drafting on the client: `outrider/edge`. The model runtime is loaded in a child process, never in the caller's.
export { type ErrorCode, OutriderError } from '../../errors.js';
export { SimulatedLink } from '../../services/link/simulated-link.js';
export { EdgeClient } from './edge-client.js';
export type * from './types.js';
