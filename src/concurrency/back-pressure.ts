import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { OutriderError } from '../errors.js';
import { abortable, endsWithin } from './async.js';

/**
 * Writes one message, and returns what to wait for before the next, or undefined if there is no need to wait. An object
 * stream buffers 16 messages whatever their size, so each of its writes is waited for.
 */
function write(stream: Writable, message: unknown, clientGone: AbortSignal): Promise<unknown> | undefined {
  if (stream.writableObjectMode) return abortable(new Promise((resolve) => stream.write(message, resolve)), clientGone);
  return stream.write(message)
    ? undefined
    : once(stream, 'drain', { signal: clientGone }).catch(() => clientGone.throwIfAborted());
}

/**
 * Writes the messages no faster than the other end reads them. `clientGone` aborts when that end has gone. With
 * `timeoutSeconds`, it fails with DEADLINE_EXCEEDED once the buffers have stayed full for that long.
 */
export async function writeAll<T>(
  stream: Writable,
  messages: AsyncIterable<T>,
  clientGone: AbortSignal,
  timeoutSeconds?: number,
): Promise<void> {
  for await (const message of messages) {
    clientGone.throwIfAborted();
    const drained = write(stream, message, clientGone);
    if (!drained) continue;
    if (timeoutSeconds === undefined) await drained;
    else if (!(await endsWithin(drained, 1000 * timeoutSeconds)))
      throw new OutriderError('DEADLINE_EXCEEDED', `the client has read nothing for ${timeoutSeconds} s`);
  }
}
