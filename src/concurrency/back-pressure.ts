import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { OutriderError } from '../errors.js';
import { abortable, endsWithin } from './async.js';

/** Undefined if more may be written at once. A stream of objects buffers 16 whatever their size, so each is waited for. */
function write(stream: Writable, message: unknown, left: AbortSignal): Promise<unknown> | undefined {
  if (stream.writableObjectMode) return abortable(new Promise((resolve) => stream.write(message, resolve)), left);
  return stream.write(message) ? undefined : once(stream, 'drain', { signal: left }).catch(() => left.throwIfAborted());
}

/**
 * Writes no faster than the other end reads. `left` aborts when that end has gone. With `patienceSeconds`, it fails with
 * DEADLINE_EXCEEDED once the buffers have stayed full for that long.
 */
export async function writeAll<T>(
  stream: Writable,
  messages: AsyncIterable<T>,
  left: AbortSignal,
  patienceSeconds?: number,
): Promise<void> {
  for await (const message of messages) {
    left.throwIfAborted();
    const drained = write(stream, message, left);
    if (!drained) continue;
    if (patienceSeconds === undefined) await drained;
    else if (!(await endsWithin(drained, 1000 * patienceSeconds)))
      throw new OutriderError('DEADLINE_EXCEEDED', `the client has read nothing for ${patienceSeconds} s`);
  }
}
