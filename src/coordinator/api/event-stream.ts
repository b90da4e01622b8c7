// Writes a streamed HTTP answer as server-sent events.
import type { ServerResponse } from 'node:http';
import { stringifyWithSeeds } from '../../options/seed.js';
import type { CompletionDelta } from '../../requests/completion/completion-builder.js';
import { asOutriderError, openAiError } from './openai-error.js';
import type { OpenAiResponse } from './openai-response.js';

export const EVENT_STREAM_HEADERS = {
  'content-type': 'text/event-stream',
  'cache-control': 'no-cache',
  'x-accel-buffering': 'no',
};

export interface EventSettings {
  readonly includeUsage: boolean;
  /** Whether each event has the offsets to resume from as its id. Load tools take an id for part of the data. */
  readonly withIds: boolean;
}

const event = (data: object, id?: string) => `data: ${stringifyWithSeeds(data)}\n${id ? `id: ${id}\n` : ''}\n`;

export async function* eventsOf(
  deltas: AsyncIterable<CompletionDelta>,
  response: OpenAiResponse,
  { includeUsage, withIds }: EventSettings,
): AsyncGenerator<string> {
  const chunkEvent = (chunk: object) =>
    event({ ...chunk, ...(includeUsage && { usage: null }) }, withIds ? response.position : undefined);
  for await (const delta of deltas) {
    const opening = response.opening(delta);
    if (opening) yield chunkEvent(opening);
    yield chunkEvent(response.chunk(delta));
  }
  if (includeUsage) yield event(response.usageChunk());
  yield 'data: [DONE]\n\n';
}

/** The last event of a stream that has failed. */
export function errorEvent(error: unknown): string {
  return event(openAiError(asOutriderError(error)).body);
}

/**
 * Sends a comment at intervals, so that proxies do not close a stream that is still queued. Returns a function that
 * stops it. After an id, OpenAI's Python client takes any blank line for an event, so the comment then has none. Without
 * ids it needs one, since some clients cut the stream at blank lines and drop whatever starts with a colon.
 */
export function keepAlive(raw: ServerResponse, seconds: number, { withIds }: EventSettings): () => void {
  const timer = setInterval(() => raw.writableNeedDrain || raw.write(withIds ? ':\n' : ':\n\n'), 1000 * seconds);
  return () => clearInterval(timer);
}
