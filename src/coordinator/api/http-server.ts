import type { AddressInfo } from 'node:net';
import { type FastifyInstance, type FastifyReply, type FastifyRequest, fastify } from 'fastify';
import { endsWithin } from '../../concurrency/async.js';
import { OutriderError } from '../../errors.js';
import type { Overview } from '../../page/wire.js';
import type { RunningServer } from '../../services/grpc/server.js';
import { isPortInUse, listenFailure } from '../../services/network/address.js';
import { PROBES, type ReadinessCheck } from '../../services/network/probes.js';
import type { Log } from '../../services/telemetry/log.js';
import { UPLOAD_SECONDS, Upload, type UploadBudget } from '../intake/upload.js';
import type { Metrics } from '../metrics.js';
import { noteConnection, takeTurn } from '../pacing.js';
import type { Coordinator } from '../requests/coordinator.js';
import { maxBodyBytes, type ServiceSettings } from '../settings.js';
import { anthropicError, asOutriderError, openAiError } from './answers/errors.js';
import { allowOrigins } from './cors.js';
import type { ApiGate } from './gate.js';
import { disconnectionOf } from './http-answer.js';
import { addApiRoutes, MESSAGES_ROUTE, routeName } from './http-routes.js';
import { readBody } from './http-upload.js';
import { addPageRoutes, PAGE_FILES } from './page-routes.js';

const DEFAULT_PORT = 8000;
/** TCP keepalive starts on a connection that has been silent for this long. */
const TCP_KEEPALIVE_MS = 5000;

/**
 * The routes that need no API key. The page's files say nothing about this server, and the page asks for a key itself.
 */
const OPEN_ROUTES = new Set([...Object.keys(PROBES), ...PAGE_FILES.keys()]);

export interface HttpParts {
  readonly coordinator: Coordinator;
  readonly gate: ApiGate;
  readonly uploads: UploadBudget;
  readonly metrics: Metrics;
  readonly unreadyReason: ReadinessCheck;
  readonly overview: () => Promise<Overview>;
  readonly log: Log;
}

function build(
  settings: ServiceSettings,
  { coordinator, gate, uploads, metrics, unreadyReason, overview }: HttpParts,
): FastifyInstance {
  const refuse = (thrown: unknown, request: FastifyRequest, reply: FastifyReply) => {
    const error = asOutriderError(thrown);
    const { status, headers, body } = request.url.startsWith(MESSAGES_ROUTE)
      ? anthropicError(error)
      : openAiError(error);
    gate.record(routeName(request), error);
    void reply.code(status).headers(headers).send(body);
  };
  const app = fastify({
    https: settings.tls ?? null,
    requestTimeout: 1000 * UPLOAD_SECONDS,
    return503OnClosing: false,
    exposeHeadRoutes: false,
    frameworkErrors: refuse,
  }) as unknown as FastifyInstance;
  app.server.on('connection', (socket) => socket.setKeepAlive(true, TCP_KEEPALIVE_MS));
  app.server.on('connection', noteConnection);
  app.setErrorHandler(refuse);
  app.setNotFoundHandler(({ method, url }) => {
    throw new OutriderError('NOT_FOUND', `there is no route ${method} ${url.slice(0, 100)}`);
  });
  // Only JSON is accepted, because a page on another site cannot make a browser send it without our leave. The body is
  // read below, and parsed by the intake.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('application/json', (_request, _payload, done) => done(null));
  allowOrigins(app, settings.corsOrigin);
  // The key is checked before the body is read. Only health checks and the page's files skip the wait for a turn.
  app.addHook('onRequest', async ({ routeOptions, headers }) => {
    if (!OPEN_ROUTES.has(routeOptions.url ?? '')) await takeTurn(gate.ownerOf(headers));
  });

  app.addHook('preValidation', async (request, reply) => {
    if (request.method !== 'POST' || request.is404) return;
    const clientGone = disconnectionOf(reply);
    const upload = new Upload(uploads, gate.ownerOf(request.headers), clientGone);
    await readBody(request.raw, upload, maxBodyBytes(settings), clientGone);
    request.body = upload;
  });

  for (const [url, probe] of Object.entries(PROBES)) {
    app.get(url, { exposeHeadRoute: true }, (_, reply) => {
      const [status, body] = probe(unreadyReason);
      return reply.code(status).send(body);
    });
  }
  app.get('/metrics', async (_, reply) =>
    reply.type(metrics.registry.contentType).send(await metrics.registry.metrics()),
  );
  app.get('/v1/overview', overview);
  addPageRoutes(app);
  addApiRoutes(app, coordinator, gate, settings);
  return app;
}

export async function startHttpServer(
  settings: ServiceSettings,
  parts: HttpParts,
): Promise<Omit<RunningServer, 'setServing'>> {
  const { host, port = DEFAULT_PORT } = settings;
  const app = build(settings, parts);
  await app.listen({ host, port }).catch(async (error) => {
    if (settings.port !== undefined || !isPortInUse(error)) throw listenFailure(host, port, error);
    parts.log.warn(`port ${port} is in use, so HTTP takes another; --port chooses one`);
    await app.listen({ host, port: 0 });
  });
  const stop = async (graceMs: number) => {
    const closed = app.close();
    if (!(await endsWithin(closed, graceMs))) app.server.closeAllConnections();
  };
  return { port: (app.server.address() as AddressInfo).port, stop };
}
