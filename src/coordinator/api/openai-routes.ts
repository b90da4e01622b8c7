import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { z } from 'zod';
import { invalid, OutriderError } from '../../errors.js';
import type { Piece } from '../../services/completion/completion.js';
import { REQUEST_ID_HEADER } from '../../services/grpc/protos.js';
import { fieldOf } from '../../services/options/option.js';
import type { Caller, Coordinator } from '../coordinator.js';
import { recommend } from '../recommend.js';
import type { RequestKind, StoredRequest } from '../stored-request.js';
import type { Gate } from './gate.js';
import { asOutriderError, openAiError } from './openai-error.js';
import { checkModel, parseOpenAiRequest, parseRecommendRequest } from './openai-request.js';
import { OpenAiResponse } from './openai-response.js';

/** A comment this often keeps proxies from closing a stream that is still queued. */
const KEEPALIVE_MS = 15_000;

const FLAG = z.enum(['true', 'false']).optional();
const OFFSETS = z.string().regex(/^\d{1,9}(,\d{1,9})*$/);
const RESULT_QUERY = z.strictObject({ stream: FLAG, include_usage: FLAG, offset: OFFSETS.optional() });

interface Delivery {
  readonly stream: boolean;
  readonly includeUsage: boolean;
  readonly offsets: readonly number[];
}

type Handler = (
  request: FastifyRequest<{ Params: { id: string } }>,
  reply: FastifyReply,
  caller: Caller,
) => Promise<unknown>;

export const routeName = ({ method, routeOptions }: FastifyRequest): string => `${method} ${routeOptions.url ?? '?'}`;

function departureOf({ raw }: FastifyReply): AbortSignal {
  const left = new AbortController();
  const abort = () => left.abort(new OutriderError('CANCELLED', 'the client has left'));
  if (raw.destroyed || raw.socket?.destroyed) abort();
  raw.on('close', abort);
  return left.signal;
}

function deliveryOf({ query, headers }: FastifyRequest): Delivery {
  const { data } = RESULT_QUERY.safeParse(query);
  if (!data)
    throw invalid('the query takes stream and include_usage (true or false), and offset (such as 12, or 12,9)');
  const offsets = OFFSETS.safeParse(headers['last-event-id']).data ?? data.offset;
  const [stream, includeUsage] = [data.stream === 'true', data.include_usage === 'true'];
  return { stream, includeUsage, offsets: offsets?.split(',').map(Number) ?? [] };
}

/** Server-sent events, each with the offsets to resume from as its id. An error is the last event, and is thrown too. */
async function sendEvents(
  reply: FastifyReply,
  id: string,
  pieces: AsyncIterable<Piece>,
  response: OpenAiResponse,
  includeUsage: boolean,
) {
  const { raw } = reply.hijack();
  const headers = { 'content-type': 'text/event-stream', 'cache-control': 'no-cache', 'x-accel-buffering': 'no' };
  raw.writeHead(200, { ...headers, [REQUEST_ID_HEADER]: id }).flushHeaders();
  const keepalive = setInterval(() => raw.write(':\n\n'), KEEPALIVE_MS);
  try {
    for await (const piece of pieces) {
      const chunk = { ...response.chunk(piece), ...(includeUsage && { usage: null }) };
      raw.write(`data: ${JSON.stringify(chunk)}\nid: ${response.position}\n\n`);
    }
    if (includeUsage) raw.write(`data: ${JSON.stringify(response.usageChunk())}\n\n`);
    raw.end('data: [DONE]\n\n');
  } catch (error) {
    raw.end(`data: ${JSON.stringify(openAiError(asOutriderError(error, 0)).body)}\n\n`);
    throw error;
  } finally {
    clearInterval(keepalive);
  }
}

export function addOpenAiRoutes(app: FastifyInstance, coordinator: Coordinator, gate: Gate): void {
  const created = Math.floor(Date.now() / 1000);
  const route = (method: 'GET' | 'POST' | 'DELETE', url: string, handler: Handler) =>
    app.route<{ Params: { id: string } }>({
      method,
      url,
      handler: (request, reply) =>
        gate
          .pass(routeName(request), request.headers, (caller) => handler(request, reply, caller))
          .catch((error) => {
            if (!reply.sent) throw error;
            gate.record(routeName(request), error);
          }),
    });

  const deliver = async (request: StoredRequest, { stream, includeUsage, offsets }: Delivery, reply: FastifyReply) => {
    const response = new OpenAiResponse(request, coordinator.offering, offsets);
    const pieces = coordinator.follow(request, offsets, departureOf(reply));
    if (stream) return sendEvents(reply, request.id, pieces, response, includeUsage);
    reply.header(REQUEST_ID_HEADER, request.id);
    const all: Piece[] = [];
    for await (const piece of pieces) all.push(piece);
    return response.whole(all);
  };
  const statusOf = async (request: StoredRequest) => {
    const { state, tokens, error = null } = await coordinator.status(request);
    const { id, createdAt } = request;
    return {
      id,
      object: 'request',
      created: Math.floor(createdAt / 1000),
      status: state,
      completion_tokens: tokens,
      error,
    };
  };
  const complete =
    (kind: RequestKind): Handler =>
    async ({ body }, reply, caller) => {
      const asked = parseOpenAiRequest(kind, body, coordinator.offering.name);
      const request = await coordinator.submit(caller, asked);
      if (!asked.detached) return deliver(request, { ...asked, offsets: [] }, reply);
      reply.code(202).header(REQUEST_ID_HEADER, request.id).header('location', `/v1/requests/${request.id}`);
      return statusOf(request);
    };
  const model = () => {
    const { name, architecture } = coordinator.offering;
    return { id: name, object: 'model', created, owned_by: 'outrider', max_model_len: architecture.contextLength };
  };

  route('POST', '/v1/completions', complete('cmpl'));
  route('POST', '/v1/chat/completions', complete('chatcmpl'));
  route('POST', '/v1/recommendations', async ({ body }, reply, caller) => {
    const { name } = coordinator.offering;
    const asked = parseRecommendRequest(body, name);
    const { sequences, promptTokens, stats } = await recommend(coordinator, caller, asked, departureOf(reply));
    const figures = Object.fromEntries(Object.entries(stats!).map(([key, value]) => [fieldOf(key), value]));
    return {
      object: 'recommendations',
      model: name,
      sequences,
      usage: { prompt_tokens: promptTokens },
      stats: figures,
    };
  });
  route('GET', '/v1/models', async () => ({ object: 'list', data: [model()] }));
  route('GET', '/v1/models/*', async ({ params }) => {
    checkModel((params as Record<string, string>)['*'], coordinator.offering.name);
    return model();
  });
  route('GET', '/v1/requests/:id', async ({ params }, _, caller) =>
    statusOf(await coordinator.find(caller, params.id)),
  );
  route('GET', '/v1/requests/:id/result', async (call, reply, caller) => {
    const [delivery, request] = [deliveryOf(call), await coordinator.find(caller, call.params.id)];
    coordinator.checkOffsets(request, delivery.offsets);
    return deliver(request, delivery, reply);
  });
  route('DELETE', '/v1/requests/:id', async ({ params }, _, caller) => {
    const request = await coordinator.find(caller, params.id);
    await coordinator.cancel(request);
    return statusOf(request);
  });
}
