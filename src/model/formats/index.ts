import type { FormatName } from '../weights/weight-file.js';
import { block4, block8 } from './blocks.js';
import { f16 } from './f16.js';
import { f32 } from './f32.js';
import type { MatrixFormat } from './format.js';
import { int8 } from './int8.js';

export const FORMATS = { f32, f16, int8, block8, block4 } as const satisfies Record<FormatName, MatrixFormat>;
