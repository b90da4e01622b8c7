// Sends a request's answer over HTTP, whole or streamed, no faster than the client reads it.
import { once } from 'node:events';
import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { FastifyReply } from 'fastify';
import { writeAll } from '../../concurrency/back-pressure.js';
import { failureOf, OutriderError } from '../../errors.js';
import type { ApiOptions } from '../../options/service.js';
import { REQUEST_ID_HEADER } from '../../services/grpc/protos.js';
import type { Coordinator } from '../requests/coordinator.js';
import type { StoredRequest } from '../state/stored-request.js';
import type { AnswerWriter, DeltaSource } from './answers/answer-writer.js';
import { EVENT_STREAM_HEADERS, type EventSettings, keepAlive } from './answers/event-stream.js';

const JSON_HEADERS = { 'content-type': 'application/json; charset=utf-8' };

export type AnswerTimes = Pick<ApiOptions, 'keepaliveSeconds' | 'sendTimeout'>;

/** How a client wants an answer. */
export interface Delivery extends EventSettings {
  readonly stream: boolean;
  /** The offset that each choice resumes from. It is empty for a new answer. */
  readonly offsets: readonly number[];
}

/** Returns a signal that aborts when the response has ended, or its client has gone. */
export function disconnectionOf({ raw }: FastifyReply): AbortSignal {
  const clientGone = new AbortController();
  const abort = () => clientGone.abort(new OutriderError('CANCELLED', 'the client has left'));
  if (raw.destroyed || raw.socket?.destroyed) abort();
  raw.on('close', abort);
  return clientGone.signal;
}

/** Ends the response with `last`. A client that does not read it within the send timeout loses its connection. */
function end(raw: ServerResponse, last: string, { sendTimeout }: AnswerTimes): void {
  const timer = setTimeout(() => raw.destroy(), 1000 * sendTimeout).unref();
  raw.once('close', () => clearTimeout(timer));
  if (raw.destroyed) clearTimeout(timer);
  raw.end(last);
}

/** Takes the response over from Fastify, and writes its head. That keeps the headers that hooks have set. */
function start(reply: FastifyReply, headers: OutgoingHttpHeaders): ServerResponse {
  return reply.hijack().raw.writeHead(200, { ...(reply.getHeaders() as OutgoingHttpHeaders), ...headers });
}

/** Sends a whole body, and resolves once the client has taken it or has gone. */
export async function sendJson(json: string, reply: FastifyReply, times: AnswerTimes): Promise<void> {
  const done = disconnectionOf(reply);
  end(start(reply, { ...JSON_HEADERS, 'content-length': Buffer.byteLength(json) }), json, times);
  if (!done.aborted) await once(done, 'abort');
}

/**
 * Sends the request's answer. An error that comes after the headers have gone is still thrown, so that it is counted.
 */
export async function sendAnswer(
  coordinator: Coordinator,
  request: StoredRequest,
  { writer, ...delivery }: Delivery & { readonly writer: AnswerWriter },
  reply: FastifyReply,
  times: AnswerTimes,
): Promise<void> {
  const clientGone = disconnectionOf(reply);
  const read: DeltaSource = (choices) => coordinator.follow(request, delivery.offsets, clientGone, { choices });
  reply.header(REQUEST_ID_HEADER, request.id);
  const body = delivery.stream ? writer.events(read()) : await writer.whole(read);

  if (typeof body === 'string') return sendJson(body, reply, times);
  const raw = start(reply, delivery.stream ? EVENT_STREAM_HEADERS : JSON_HEADERS);
  raw.flushHeaders();
  const stopKeepalive = delivery.stream ? keepAlive(raw, times.keepaliveSeconds, delivery) : undefined;
  try {
    await writeAll(raw, body, clientGone, times.sendTimeout);
    end(raw, '', times);
  } catch (error) {
    // Only a stream has a way to say why it ends, and only to a client that still reads.
    if (delivery.stream && failureOf(error).code !== 'DEADLINE_EXCEEDED') end(raw, writer.errorEvent(error), times);
    else raw.destroy();
    throw error;
  } finally {
    stopKeepalive?.();
  }
}
