// Lets pages from other origins call the HTTP API. A browser refuses them unless the server names their origin.
import cors from '@fastify/cors';
import type { FastifyInstance } from 'fastify';
import { REQUEST_ID_HEADER } from '../../services/grpc/protos.js';

/** How long a browser may remember the answer to a preflight request. */
const PREFLIGHT_SECONDS = 600;

/** Writes an origin as browsers send it: in lower case, with no default port and no closing slash. */
function canonical(origin: string): string {
  return /^https?:/i.test(origin) ? new URL(origin).origin : origin.toLowerCase().replace(/\/$/, '');
}

/** Call this before the hook that checks API keys is added, since a preflight request has no key. */
export function allowOrigins(app: FastifyInstance, origins: readonly string[]): void {
  if (origins.length === 0) return;
  void app.register(cors, {
    origin: origins.includes('*') ? '*' : origins.map(canonical),
    methods: ['GET', 'POST', 'DELETE'],
    exposedHeaders: [REQUEST_ID_HEADER, 'retry-after', 'location'],
    maxAge: PREFLIGHT_SECONDS,
    strictPreflight: false,
  });
}
