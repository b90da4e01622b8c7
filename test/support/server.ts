import OpenAI from 'openai';
import { OutriderClient } from 'outrider';
import { afterAll, beforeAll } from 'vitest';
import { serve } from './processes.js';
import { startRedis } from './redis.js';

/**
 * Keeps one `outrider serve`, with one thread, for the tests of a file or a suite. Once they begin, the result has the
 * server's `address`, `url` and `stderr`, its `child` process, and a client for each API: `grpc` and `openai`.
 *
 * `flags` may be a function, which is called just before the start. The clients send `apiKey` and trust `tls`. With
 * `backend: 'Redis'` the server keeps its state in a Redis of its own.
 */
export function useServer(flags, { backend = 'memory', apiKey, tls, env } = {}) {
  let redis;
  let run;
  const server = {
    get stderr() {
      return run.stderr;
    },
    /** Posts to a route under /v1. A body that is not a plain object is sent as it is. */
    post: (route, body, { headers, ...more } = {}) =>
      fetch(`${run.url}/v1/${route}`, {
        method: 'POST',
        headers: {
          'content-type': 'application/json',
          ...(apiKey && { authorization: `Bearer ${apiKey}` }),
          ...headers,
        },
        body: body.constructor === Object ? JSON.stringify(body) : body,
        ...more,
      }),
  };
  beforeAll(async () => {
    redis = backend === 'Redis' ? await startRedis() : undefined;
    const own = typeof flags === 'function' ? await flags() : flags;
    run = await serve(['--threads', 1, ...own, ...(redis ? ['--redis', redis.url] : [])], { env });
    server.address = run.address;
    server.url = run.url;
    server.child = run.child;
    server.grpc = new OutriderClient(run.address, { apiKey, tls });
    server.openai = new OpenAI({ baseURL: `${run.url}/v1`, apiKey: apiKey ?? 'unused', maxRetries: 0 });
  });
  afterAll(async () => {
    server.grpc?.close();
    await run?.stop();
    await redis?.kill();
  });
  return server;
}
