import fs from 'node:fs';
import { vi } from 'vitest';

/** A reporter that keeps its lines in `said`. */
export function listener() {
  const said = [];
  return { said, info: (line) => said.push(line), warn: (line) => said.push(`warning: ${line}`), progress() {} };
}

/** Flips one bit in place. A negative position counts from the end. */
export function flipByte(file, position) {
  const bytes = fs.readFileSync(file);
  bytes[position < 0 ? bytes.length + position : position] ^= 1;
  fs.writeFileSync(file, bytes);
}

/** Makes every disk report this many free bytes, until the mocks are restored. */
export function leaveFree(bytes) {
  vi.spyOn(fs, 'statfsSync').mockReturnValue({ blocks: 1e9, bsize: 1, bavail: bytes });
}

/** Throws what Node.js does for a write to a full disk. */
export function fullDisk() {
  throw Object.assign(new Error('ENOSPC: no space left on device, write'), { code: 'ENOSPC', syscall: 'write' });
}
