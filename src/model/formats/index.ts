import { block4, block8 } from './blocks.js';
import { f16 } from './f16.js';
import { f32 } from './f32.js';
import type { Codecs } from './format.js';
import { int8 } from './int8.js';

/** The formats that ONNX Runtime's operators read. The trainer reads `f32` too. */
export const FORMATS = { f32, f16, int8, block8, block4 } as const satisfies Codecs;
export type FormatName = keyof typeof FORMATS;
