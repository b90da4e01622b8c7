import path from 'node:path';
import type { EngineName, Precision } from '../settings.js';
import { WEIGHTS_VERSIONS } from './weight-file.js';

/** Where a checkpoint's weights for one engine and precision are cached, with their graphs and latency profiles. */
export function weightsFolder(
  cacheDir: string,
  engine: EngineName,
  { fingerprint }: { fingerprint: string },
  precision: Precision,
): string {
  const prefix = engine === 'onnx' ? '' : `${engine}-`;
  return path.join(cacheDir, `${prefix}v${WEIGHTS_VERSIONS[engine]}`, `${fingerprint}-${precision}`);
}
