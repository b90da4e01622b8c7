import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { OutriderError } from '../errors.js';
import { endsWithin } from './async.js';

/**
 * Writes no faster than the other end reads. `left` aborts when that end has gone. With `patienceSeconds`, it fails with
 * DEADLINE_EXCEEDED once the buffers have stayed full for that long.
 */
export async function writeAll<T>(
  stream: Writable,
  messages: AsyncIterable<T> | Iterable<T>,
  left: AbortSignal,
  patienceSeconds?: number,
): Promise<void> {
  for await (const message of messages) {
    left.throwIfAborted();
    if (stream.write(message)) continue;
    const drained = once(stream, 'drain', { signal: left }).catch(() => left.throwIfAborted());
    if (patienceSeconds === undefined) await drained;
    else if (!(await endsWithin(drained, 1000 * patienceSeconds)))
      throw new OutriderError('DEADLINE_EXCEEDED', `the client has read nothing for ${patienceSeconds} s`);
  }
}
