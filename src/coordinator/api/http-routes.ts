import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { z } from 'zod';
import { invalid } from '../../errors.js';
import { fieldOf } from '../../options/option.js';
import { REQUEST_ID_HEADER } from '../../services/grpc/protos.js';
import { checkModel } from '../intake/formats/openai-request.js';
import type { RawRequest } from '../intake/prepare.js';
import type { Upload } from '../intake/upload.js';
import type { Caller, Coordinator } from '../requests/coordinator.js';
import { recommend } from '../requests/recommend.js';
import type { StoredRequest } from '../state/stored-request.js';
import { CompletionsWriter } from './answers/completions-writer.js';
import { MessagesWriter } from './answers/messages-writer.js';
import { OpenAiResponse } from './answers/openai-response.js';
import { ResponsesWriter } from './answers/responses-writer.js';
import type { ApiGate } from './gate.js';
import { type AnswerTimes, type Delivery, disconnectionOf, sendAnswer, sendJson } from './http-answer.js';

/** Anthropic's routes start with this, and report errors in its form. */
export const MESSAGES_ROUTE = '/v1/messages';
const TOKENIZER_ROUTES = [
  ['/tokenize', 'tokenize'],
  ['/detokenize', 'detokenize'],
  ['/v1/responses/input_tokens', 'countResponses'],
  [`${MESSAGES_ROUTE}/count_tokens`, 'countMessages'],
] as const;

const FLAG = z.enum(['true', 'false']).optional();
const OFFSETS = z.string().regex(/^\d{1,9}(,\d{1,9})*$/);
const RESULT_QUERY = z.strictObject({ stream: FLAG, include_usage: FLAG, offset: OFFSETS.optional() });

type Handler = (
  request: FastifyRequest<{ Params: { id: string } }>,
  reply: FastifyReply,
  caller: Caller,
) => Promise<unknown>;

export const routeName = ({ method, routeOptions }: FastifyRequest): string => `${method} ${routeOptions.url ?? '?'}`;

/** Reads how the client wants a stored request's result. A Last-Event-ID header wins over the query's `offset`. */
function deliveryOf({ query, headers }: FastifyRequest): Delivery {
  const { data } = RESULT_QUERY.safeParse(query);
  if (!data)
    throw invalid('the query takes stream and include_usage (true or false), and offset (such as 12, or 12,9)');
  const offsets = OFFSETS.safeParse(headers['last-event-id']).data ?? data.offset;
  return {
    stream: data.stream === 'true',
    includeUsage: data.include_usage === 'true',
    withIds: true,
    offsets: offsets?.split(',').map(Number) ?? [],
  };
}

/** Adds OpenAI's and Anthropic's routes, vLLM's for the tokenizer, and our own for recommendations and stored requests. */
export function addApiRoutes(app: FastifyInstance, coordinator: Coordinator, gate: ApiGate, times: AnswerTimes): void {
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

  const prepare = (format: RawRequest['format'], ...[{ body }, reply, caller]: Parameters<Handler>) => {
    return (body as Upload).consume((bytes) => coordinator.prepare(caller, { format, bytes }, disconnectionOf(reply)));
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
  const answerAsCompletions = (request: StoredRequest, delivery: Delivery, reply: FastifyReply) => {
    const writer = new CompletionsWriter(
      new OpenAiResponse(request, coordinator.servedModel, delivery.offsets),
      delivery,
    );
    return sendAnswer(coordinator, request, { ...delivery, writer }, reply, times);
  };
  const answerInBlocks =
    (format: 'responses' | 'messages', Writer: typeof ResponsesWriter | typeof MessagesWriter): Handler =>
    async (call, reply, caller) => {
      const prepared = await prepare(format, call, reply, caller);
      const request = await coordinator.submit(caller, prepared);
      const writer = new Writer(request, coordinator.servedModel.name, prepared.repeatedSettings);
      const delivery = { stream: prepared.stream ?? false, includeUsage: true, withIds: false, offsets: [], writer };
      return sendAnswer(coordinator, request, delivery, reply, times);
    };
  const complete =
    (format: 'completion' | 'chat'): Handler =>
    async (call, reply, caller) => {
      const prepared = await prepare(format, call, reply, caller);
      const request = await coordinator.submit(caller, prepared);
      const { detached, stream = false, includeUsage = false } = prepared;
      const withIds = /text\/event-stream/i.test(call.headers.accept ?? '');
      if (!detached) return answerAsCompletions(request, { stream, includeUsage, withIds, offsets: [] }, reply);
      reply.code(202).header(REQUEST_ID_HEADER, request.id).header('location', `/v1/requests/${request.id}`);
      return statusOf(request);
    };
  const model = () => {
    const { name, architecture } = coordinator.servedModel;
    return { id: name, object: 'model', created, owned_by: 'outrider', max_model_len: architecture.contextLength };
  };

  route('POST', '/v1/completions', complete('completion'));
  route('POST', '/v1/chat/completions', complete('chat'));
  route('POST', '/v1/responses', answerInBlocks('responses', ResponsesWriter));
  route('POST', MESSAGES_ROUTE, answerInBlocks('messages', MessagesWriter));
  route('POST', '/v1/recommendations', async (call, reply, caller) => {
    const { name } = coordinator.servedModel;
    const prepared = await prepare('recommendation', call, reply, caller);
    const { sequences, promptTokens, stats } = await recommend(coordinator, caller, prepared, disconnectionOf(reply));
    const figures = Object.fromEntries(Object.entries(stats!).map(([key, value]) => [fieldOf(key), value]));
    return {
      object: 'recommendations',
      model: name,
      sequences,
      usage: { prompt_tokens: promptTokens },
      stats: figures,
    };
  });
  for (const [url, format] of TOKENIZER_ROUTES) {
    // The upload's reservation is kept until the answer has left, which bounds the memory of answers that go unread.
    route('POST', url, ({ body }, reply, caller) =>
      (body as Upload).consume(async (bytes) => {
        const { json } = await coordinator.prepare(caller, { format, bytes }, disconnectionOf(reply));
        await sendJson(json, reply, times);
      }),
    );
  }
  route('GET', '/v1/models', async () => ({ object: 'list', data: [model()] }));
  route('GET', '/v1/models/*', async ({ params }) => {
    checkModel((params as Record<string, string>)['*'], coordinator.servedModel.name);
    return model();
  });
  route('GET', '/v1/requests/:id', async ({ params }, _, caller) =>
    statusOf(await coordinator.find(caller, params.id)),
  );
  route('GET', '/v1/requests/:id/result', async (call, reply, caller) => {
    const delivery = deliveryOf(call);
    const request = await coordinator.find(caller, call.params.id);
    coordinator.checkResumption(request, delivery.offsets);
    return answerAsCompletions(request, delivery, reply);
  });
  route('DELETE', '/v1/requests/:id', async ({ params }, _, caller) => {
    const request = await coordinator.find(caller, params.id);
    await coordinator.cancel(request);
    return statusOf(request);
  });
}
