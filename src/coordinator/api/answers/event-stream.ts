// Writes a streamed HTTP answer as server-sent events.
import type { ServerResponse } from 'node:http';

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

/** An event that is named for its data's type, as in OpenAI's Responses and Anthropic's Messages. */
export function namedEvent<Data extends { readonly type: string }>(data: Data): string {
  return `event: ${data.type}\ndata: ${JSON.stringify(data)}\n\n`;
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
