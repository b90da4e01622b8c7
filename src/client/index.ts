// The library that users import: `outrider`. It loads no model runtime. Drafting on the client is `outrider/edge`.
export { type ErrorCode, OutriderError } from '../errors.js';
export { OutriderClient } from './client.js';
export type * from './types.js';
