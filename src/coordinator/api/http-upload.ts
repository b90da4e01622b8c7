import type { IncomingMessage } from 'node:http';
import { abortable } from '../../concurrency/async.js';
import { invalid } from '../../errors.js';
import type { Upload } from '../intake/upload.js';

const tooLarge = (limit: number) =>
  invalid(`the body is over the limit of ${limit} bytes`, { reason: 'body_too_large' });

/** With a known size, each chunk is copied as it comes, so the body is in memory only once. */
function receive(request: IncomingMessage, size: number | undefined, limit: number): Promise<Buffer> {
  const whole = size === undefined ? undefined : Buffer.allocUnsafe(size);
  const chunks: Buffer[] = [];
  let received = 0;
  return new Promise((resolve, reject) => {
    const take = (chunk: Buffer) => {
      if (whole) chunk.copy(whole, received);
      else chunks.push(chunk);
      received += chunk.length;
      if (received <= limit) return;
      request.off('data', take).off('end', finish);
      reject(tooLarge(limit));
    };
    const finish = () => {
      request.off('data', take).off('end', finish);
      resolve(whole ?? Buffer.concat(chunks));
    };
    request.on('data', take).on('end', finish);
  });
}

/** Reads a body into `upload`, once the upload budget has room for it. `limit` is in bytes. */
export async function readBody(
  request: IncomingMessage,
  upload: Upload,
  limit: number,
  clientGone: AbortSignal,
): Promise<void> {
  const { headers } = request;
  if ((headers['content-encoding'] ?? 'identity') !== 'identity')
    throw invalid('the body must not be compressed; send it with no Content-Encoding', {
      reason: 'unsupported_media_type',
    });
  const size = headers['transfer-encoding'] ? undefined : Number(headers['content-length'] ?? 0);
  if (size !== undefined && size > limit) throw tooLarge(limit);
  await upload.reserve(size);
  upload.bytes = await abortable(receive(request, size, limit), clientGone);
  if (size === undefined) await upload.reserve(upload.bytes.length);
}
