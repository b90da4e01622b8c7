import type { AddressInfo } from 'node:net';
import { type FastifyInstance, type FastifyReply, type FastifyRequest, fastify } from 'fastify';
import { OutriderError } from '../../errors.js';
import type { Overview } from '../../page/wire.js';
import { isPortInUse, listenFailure } from '../../services/address.js';
import { endsWithin } from '../../services/async.js';
import type { RunningServer } from '../../services/grpc/server.js';
import { PROBES, type Trouble } from '../../services/probes.js';
import type { Log } from '../../services/telemetry/log.js';
import type { Coordinator } from '../coordinator.js';
import { type Intake, SMALL_BYTES } from '../intake/intake.js';
import type { Metrics } from '../metrics.js';
import { maxBodyBytes, type ServiceSettings } from '../settings.js';
import type { Gate } from './gate.js';
import { departureOf } from './http-answer.js';
import { asOutriderError, openAiError } from './openai-error.js';
import { addOpenAiRoutes, routeName } from './openai-routes.js';
import { addPageRoutes, PAGE_FILES } from './page-routes.js';
import { Upload } from './upload.js';

const DEFAULT_PORT = 8000;
/** How long a client may take to send its request. */
const UPLOAD_MS = 60_000;
/** A connection that is silent for this long is probed. */
const TCP_KEEPALIVE_MS = 5000;

/** Those that need no key. The page's files hold nothing of this server, and the page asks for one. */
const OPEN_ROUTES = new Set([...Object.keys(PROBES), ...PAGE_FILES.keys()]);

export interface HttpParts {
  readonly coordinator: Coordinator;
  readonly gate: Gate;
  readonly intake: Intake;
  readonly metrics: Metrics;
  readonly trouble: Trouble;
  readonly overview: () => Promise<Overview>;
  readonly log: Log;
}

function build(
  settings: ServiceSettings,
  { coordinator, gate, intake, metrics, trouble, overview }: HttpParts,
): FastifyInstance {
  const bodyLimit = maxBodyBytes(settings);
  const refuse = (thrown: unknown, request: FastifyRequest, reply: FastifyReply) => {
    const error = asOutriderError(thrown, bodyLimit);
    const { status, headers, body } = openAiError(error);
    gate.record(routeName(request), error);
    void reply.code(status).headers(headers).send(body);
  };
  const app = fastify({
    https: settings.tls ?? null,
    bodyLimit,
    requestTimeout: UPLOAD_MS,
    return503OnClosing: false,
    exposeHeadRoutes: false,
    frameworkErrors: refuse,
  }) as unknown as FastifyInstance;
  app.server.on('connection', (socket) => socket.setKeepAlive(true, TCP_KEEPALIVE_MS));
  app.setErrorHandler(refuse);
  app.setNotFoundHandler(({ method, url }) => {
    throw new OutriderError('NOT_FOUND', `there is no route ${method} ${url.slice(0, 100)}`);
  });
  // Only JSON, which a page on another site cannot make a browser send.
  app.removeAllContentTypeParsers();
  const uploads = new WeakMap<FastifyRequest, Upload>();
  app.addContentTypeParser('application/json', { parseAs: 'buffer' }, async (request: FastifyRequest, bytes: Buffer) =>
    Object.assign(uploads.get(request) ?? new Upload(), { bytes }),
  );
  // Before the body is read.
  app.addHook('onRequest', async (request, reply) => {
    const { routeOptions, headers } = request;
    if (OPEN_ROUTES.has(routeOptions.url ?? '')) return;
    const owner = gate.ownerOf(headers);
    const size = headers['transfer-encoding'] ? bodyLimit : Number(headers['content-length'] ?? 0);
    if (size <= SMALL_BYTES || size > bodyLimit) return;
    const left = departureOf(reply);
    const upload = new Upload(await intake.admitUpload(owner, left));
    uploads.set(request, upload);
    if (left.aborted) upload.drop();
    left.addEventListener('abort', () => upload.drop());
  });

  for (const [url, probe] of Object.entries(PROBES)) {
    app.get(url, { exposeHeadRoute: true }, (_, reply) => {
      const [status, body] = probe(trouble);
      return reply.code(status).send(body);
    });
  }
  app.get('/metrics', async (_, reply) =>
    reply.type(metrics.registry.contentType).send(await metrics.registry.metrics()),
  );
  app.get('/v1/overview', overview);
  addPageRoutes(app);
  addOpenAiRoutes(app, coordinator, gate, settings);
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
