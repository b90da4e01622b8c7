// Free space, and what to tell the user when a write fails.
import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../errors.js';

/** How the user moves each of the two caches to another disk. */
export const MOVE_CACHE = 'give a --cache-dir on another disk';
export const MOVE_HUB_CACHE = 'set HF_HOME to a folder on another disk';

const FULL_DISK: Record<string, string> = { ENOSPC: 'the disk is full', EDQUOT: 'the disk quota is used up' };

/** The folder itself if it exists, or else the nearest one above it that does. */
function nearestExisting(folder: string): string {
  const parent = path.dirname(folder);
  return fs.existsSync(folder) || parent === folder ? folder : nearestExisting(parent);
}

/** The free bytes on the disk that has this folder, or would have it. Infinity if the file system does not say. */
export function freeBytesAt(folder: string): number {
  try {
    const { blocks, bavail, bsize } = fs.statfsSync(nearestExisting(folder));
    return blocks === 0 ? Infinity : bavail * bsize;
  } catch {
    return Infinity;
  }
}

export function isSameDisk(a: string, b: string): boolean {
  return fs.statSync(nearestExisting(a)).dev === fs.statSync(nearestExisting(b)).dev;
}

export function isWritable(folder: string): boolean {
  try {
    fs.accessSync(nearestExisting(folder), fs.constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

export function readableSize(bytes: number): string {
  if (bytes >= 1e9) return `${(bytes / 1e9).toFixed(2)} GB`;
  return bytes >= 1e6 ? `${(bytes / 1e6).toFixed(1)} MB` : `${Math.ceil(bytes / 1e3)} kB`;
}

/**
 * Throws unless `folder` has room for `bytes` more. `task` is the subject of the message, such as "converting gpt2".
 */
export function checkRoom(folder: string, bytes: number, task: string, advice: string): void {
  const free = freeBytesAt(folder);
  if (bytes <= free) return;
  const problem = `${task} needs ${readableSize(bytes)} of disk space in ${folder}, and only ${readableSize(free)} is free`;
  throw new OutriderError('RESOURCE_EXHAUSTED', `${problem}; free some space, or ${advice}`);
}

export function isDiskFull(error: unknown): boolean {
  return ((error as NodeJS.ErrnoException | undefined)?.code ?? '') in FULL_DISK;
}

/** Names the path in a system error from writing to it, which Node.js does not always do. Other errors pass through. */
export function writeError(file: string, error: unknown, advice = 'use a folder on another disk'): unknown {
  const { code, syscall, message } = error as NodeJS.ErrnoException;
  if (code === undefined || syscall === undefined) return error;
  if (!isDiskFull(error)) return new OutriderError('FAILED_PRECONDITION', `cannot write ${file}: ${message}`);
  const problem = `cannot write ${file}: ${FULL_DISK[code]} (${code})`;
  return new OutriderError('RESOURCE_EXHAUSTED', `${problem}; free some space, or ${advice}`);
}
