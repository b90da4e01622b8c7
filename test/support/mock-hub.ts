import { createHash } from 'node:crypto';
import fs from 'node:fs';
import http from 'node:http';
import path from 'node:path';

/**
 * A hub on loopback with one folder as acme/model, or with an object of folders by their ids. Like the real one, it sends
 * large files from another origin.
 * `fail` makes it answer some requests with a status and headers, or with a reset if the status is 'reset'.
 */
export async function mockHub(models) {
  const folders = typeof models === 'string' ? { 'acme/model': models } : models;
  const hub = { requests: [], commit: 'a'.repeat(40), token: undefined, cutAfter: Infinity, corrupt: false };
  Object.assign(hub, { bytesPerTry: Infinity, honoursRange: true });
  const faults = [];
  const fail = (pattern, times, status, headers = {}) => faults.push({ pattern, times, status, headers });
  const listen = async (handle) => {
    const server = http.createServer((request, response) => {
      hub.requests.push({ method: request.method, url: request.url, ...request.headers });
      const fault = faults.find(({ pattern, times }) => times > 0 && pattern.test(`${request.method} ${request.url}`));
      if (!fault) return handle(request, response);
      fault.times--;
      if (fault.status === 'reset') request.socket.resetAndDestroy();
      else response.writeHead(fault.status, fault.headers).end();
    });
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    return { server, url: `http://127.0.0.1:${server.address().port}` };
  };
  const storage = await listen((request, response) => {
    const id = path.dirname(request.url).slice('/storage/'.length);
    const bytes = fs.readFileSync(path.join(folders[id], path.basename(request.url)));
    if (hub.corrupt) bytes[bytes.length - 1] ^= 1;
    const from = hub.honoursRange ? Number(/bytes=(\d+)/.exec(request.headers.range ?? '')?.[1] ?? 0) : 0;
    const end = Math.min(hub.cutAfter, from + hub.bytesPerTry);
    response.writeHead(from > 0 ? 206 : 200, { 'content-length': bytes.length - from });
    if (end >= bytes.length) response.end(bytes.subarray(from));
    else response.write(bytes.subarray(from, end), () => setTimeout(() => response.destroy(), 100));
  });
  const front = await listen((request, response) => {
    const listed = /^\/api\/models\/(.+)$/.exec(request.url)?.[1];
    if (folders[listed]) {
      const siblings = fs.readdirSync(folders[listed], { recursive: true }).map((rfilename) => ({ rfilename }));
      return response.end(JSON.stringify({ siblings, gguf: { architecture: hub.ggufArchitecture } }));
    }
    const [, id, name] = /^\/(.+?)\/resolve\/\w+\/(.+)$/.exec(request.url) ?? [];
    const folder = folders[id];
    if (hub.token && request.headers.authorization !== `Bearer ${hub.token}`) return response.writeHead(401).end();
    if (!folder) return response.writeHead(404, { 'x-error-code': 'RepoNotFound' }).end();
    response.setHeader('x-repo-commit', hub.commit);
    if (!fs.existsSync(path.join(folder, name)))
      return response.writeHead(404, { 'x-error-code': 'EntryNotFound' }).end();
    const bytes = fs.readFileSync(path.join(folder, name));
    const hash = (algorithm) => `"${createHash(algorithm).update(bytes).digest('hex')}"`;
    if (!name.endsWith('.safetensors'))
      return response.writeHead(200, { etag: hash('sha1'), 'content-length': bytes.length }).end(bytes);
    const linked = { 'x-linked-etag': hash('sha256'), 'x-linked-size': bytes.length };
    return response.writeHead(302, { location: `${storage.url}/storage/${id}/${name}`, ...linked }).end();
  });
  const close = () => {
    for (const { server } of [front, storage]) server.close().closeAllConnections();
  };
  return Object.assign(hub, { endpoint: front.url, close, fail });
}
