// Serves the page, which the build puts in one folder.
import fs from 'node:fs';
import path from 'node:path';
import type { FastifyInstance } from 'fastify';

const FOLDER = new URL('../../../dist/page/', import.meta.url);
const TYPES: Record<string, string> = {
  '.html': 'text/html',
  '.css': 'text/css',
  '.js': 'text/javascript',
  '.svg': 'image/svg+xml',
};

/** The browser loads nothing from elsewhere, and refuses to make markup of a string. */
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
  for (const [url, name] of PAGE_FILES) {
    const [body, type] = [fs.readFileSync(new URL(name, FOLDER)), `${TYPES[path.extname(name)]}; charset=utf-8`];
    app.get(url, { exposeHeadRoute: true }, (_, reply) => reply.headers(HEADERS).type(type).send(body));
  }
}
