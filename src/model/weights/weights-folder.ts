import path from 'node:path';
import type { Precision } from '../settings.js';
import { WEIGHTS_VERSION } from './weight-file.js';

/** Where a checkpoint's weights in one precision are cached, with their graphs and latency profiles. */
export function weightsFolder(
  cacheDir: string,
  { fingerprint }: { fingerprint: string },
  precision: Precision,
): string {
  return path.join(cacheDir, `v${WEIGHTS_VERSION}`, `${fingerprint}-${precision}`);
}
