// Serves the web page's files, which the build puts in one folder.
import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import type { FastifyInstance } from 'fastify';
import { INSTANCE_HEADER } from '../../page/wire.js';

const FOLDER = new URL('../../../dist/page/', import.meta.url);
const TYPES: Record<string, string> = {
  '.html': 'text/html',
  '.css': 'text/css',
  '.js': 'text/javascript',
  '.svg': 'image/svg+xml',
};

/**
 * Under this content security policy the browser loads nothing from elsewhere, and refuses to make markup of a string.
 */
const POLICY = [
  "default-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');
const HEADERS = { 'content-security-policy': POLICY, 'x-content-type-options': 'nosniff', 'cache-control': 'no-cache' };

/** Each file's name, by its route. */
export const PAGE_FILES: ReadonlyMap<string, string> = new Map(
  fs
    .readdirSync(FOLDER)
    .filter((name) => path.extname(name) in TYPES)
    .map((name) => [name === 'index.html' ? '/' : `/page/${name}`, name]),
);

export function addPageRoutes(app: FastifyInstance): void {
  // These routes need no key, so even a page whose key is refused can tell that the server has restarted.
  const headers = { ...HEADERS, [INSTANCE_HEADER]: randomUUID() };
  for (const [url, name] of PAGE_FILES) {
    const body = fs.readFileSync(new URL(name, FOLDER));
    const type = `${TYPES[path.extname(name)]}; charset=utf-8`;
    app.get(url, { exposeHeadRoute: true }, (_, reply) => reply.headers(headers).type(type).send(body));
  }
}
