// One API key that sends a server the most costly requests that we know of, legal and illegal, over and over.
import { once } from 'node:events';
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { Client, credentials } from '@grpc/grpc-js';
import { OutriderError } from '../../errors.js';
import { fromStatus } from '../../services/grpc/calls.js';
import { metadataOf } from '../../services/grpc/security.js';

/** The size of a large request, which is just under the default limit on a body. */
const BODY_BYTES = 4_100_000;
const UNREAD_CONNECTIONS = 60;
/** A request that is accepted is left after this long, and sent again. */
const STAY_MS = 8000;
const PAUSE_MS = 100;

export const LARGE_AND_LEGAL = '128 prompts that fill the context';

export interface Server {
  readonly http: string;
  readonly grpc: string;
  readonly key: string;
  readonly contextLength: number;
}

interface Attack {
  /** How many copies of the request are under way at once. */
  readonly copies: number;
  /** Resolves with an HTTP status, or a gRPC one. */
  send(signal: AbortSignal): Promise<string>;
}

const repeated = (item: string, bytes = BODY_BYTES) => `[${`${item},`.repeat(bytes / (item.length + 1))}${item}]`;

/** Encodes a protobuf field that holds these bytes, with its length padded to four bytes. */
function field(number: number, bytes: Buffer): Buffer {
  const length = [0, 7, 14, 21].map((shift) => ((bytes.length >> shift) & 0x7f) | (shift < 21 ? 0x80 : 0));
  return Buffer.concat([Buffer.from([(number << 3) | 2, ...length]), bytes]);
}

/** Sends the attacks to the benchmark's own server, and counts the answers. The caller must close it. */
export class HostileClient {
  /** How often each attack got each status. */
  readonly statuses: Record<string, Record<string, number>> = {};
  private readonly channel: Client;

  constructor(private readonly server: Server) {
    this.channel = new Client(server.grpc, credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 });
  }

  /** Has the server write a result of about 8 MB, for connections that will never read it. Returns its id. */
  async storeLargeResult(): Promise<string> {
    const body = {
      prompt: [1],
      n: 128,
      max_tokens: 64,
      logprobs: 20,
      ignore_eos: true,
      drafter: 'none',
      background: true,
    };
    const headers = { authorization: `Bearer ${this.server.key}`, 'content-type': 'application/json' };
    const url = `${this.server.http}/v1/completions`;
    let state = (await (await fetch(url, { method: 'POST', headers, body: JSON.stringify(body) })).json()) as Record<
      string,
      string
    >;
    while (state.status === 'queued' || state.status === 'running') {
      await sleep(PAUSE_MS);
      state = (await (await fetch(`${this.server.http}/v1/requests/${state.id}`, { headers })).json()) as typeof state;
    }
    if (state.status === 'completed') return state.id!;
    throw new OutriderError('UNAVAILABLE', `the server did not write the large result: ${JSON.stringify(state.error)}`);
  }

  /** Builds every request, which takes a while. The function that it returns sends them until its signal aborts. */
  plan(largeResult: string): (signal: AbortSignal) => Promise<unknown> {
    const attacks = Object.entries({ ...this.illegal(), ...this.legal(largeResult) });
    for (const [name] of attacks) this.statuses[name] = {};
    const repeat = async (name: string, { send }: Attack, signal: AbortSignal) => {
      while (!signal.aborted) {
        const status = await send(signal).catch(() => 'cut off');
        const counts = this.statuses[name]!;
        if (!signal.aborted) counts[status] = (counts[status] ?? 0) + 1;
        await sleep(PAUSE_MS);
      }
    };
    return (signal) =>
      Promise.all(
        attacks.flatMap(([name, attack]) => Array.from({ length: attack.copies }, () => repeat(name, attack, signal))),
      );
  }

  close(): void {
    this.channel.close();
  }

  private illegal(): Record<string, Attack> {
    const option = (name: string, json: string) => `{"prompt":"a","${name}":${json}}`;
    return {
      'a prompt of spaces': this.post(1, JSON.stringify({ prompt: ' '.repeat(600_000) })),
      'a prompt of 1.3 million ids': this.post(1, `{"prompt":${repeated('12')}}`),
      'a million prompts': this.post(1, `{"prompt":${repeated('[1]')}}`),
      'two million stops': this.post(1, option('stop', repeated('1'))),
      'nested lists': this.post(1, option('temperature', '['.repeat(10_000) + ']'.repeat(10_000))),
      'broken bodies at once': this.post(40, `{"prompt":"${'a'.repeat(BODY_BYTES)}`),
      'two million gRPC messages': this.call(4, field(2, Buffer.alloc(BODY_BYTES, '\n\0'))),
      'a gRPC prompt of 4 million ids': this.call(4, field(3, field(1, Buffer.alloc(BODY_BYTES, 1)))),
    };
  }

  private legal(largeResult: string): Record<string, Attack> {
    const { contextLength } = this.server;
    const long = Array.from({ length: Math.min(contextLength - 1, 8191) }, (_, at) => 10 + (at % 89));
    const greedy = { priority: -100, ignore_eos: true, stream: true };
    const cut = { ...greedy, truncate_prompt_tokens: 16, max_tokens: 1 };
    const messages = new Array(4096).fill({ role: 'user', content: 'a' });
    const result = `/v1/requests/${largeResult}`;
    return {
      'six prompts of spaces, cut short': this.post(
        1,
        JSON.stringify({ ...cut, prompt: new Array(6).fill(' '.repeat(600_000)) }),
      ),
      'the most messages': this.post(1, JSON.stringify({ ...cut, messages }), '/v1/chat/completions'),
      'many prompts that are just small': this.post(20, JSON.stringify({ ...cut, prompt: ' '.repeat(8000) })),
      '128 completions with logprobs': this.post(
        2,
        JSON.stringify({ ...greedy, prompt: 'a', n: 128, logprobs: 20, max_tokens: Math.min(2000, contextLength - 8) }),
      ),
      [LARGE_AND_LEGAL]: this.post(2, JSON.stringify({ ...greedy, prompt: new Array(128).fill(long), max_tokens: 1 })),
      'streams that are never read': this.get(UNREAD_CONNECTIONS / 2, `${result}/result?stream=true`, false),
      'answers that are never read': this.get(UNREAD_CONNECTIONS / 2, `${result}/result`, false),
      'status polls': this.get(4, result, true),
    };
  }

  private post(copies: number, json: string, path = '/v1/completions'): Attack {
    const body = Buffer.from(json);
    return { copies, send: (signal) => this.exchange(path, body, true, signal) };
  }

  private get(copies: number, path: string, reads: boolean): Attack {
    return { copies, send: (signal) => this.exchange(path, undefined, reads, signal) };
  }

  private async exchange(path: string, body: Buffer | undefined, reads: boolean, signal: AbortSignal): Promise<string> {
    const headers = { authorization: `Bearer ${this.server.key}`, ...(body && { 'content-type': 'application/json' }) };
    const request = http.request(this.server.http + path, {
      method: body ? 'POST' : 'GET',
      headers,
      signal,
      agent: false,
    });
    request.on('error', () => {}).end(body);
    try {
      const [response] = (await once(request, 'response')) as [http.IncomingMessage];
      response.on('error', () => {});
      const stayed = sleep(STAY_MS, undefined, { signal }).catch(() => {});
      await (reads ? Promise.race([stayed, once(response.resume(), 'end').catch(() => {})]) : stayed);
      return String(response.statusCode);
    } finally {
      request.destroy();
    }
  }

  private call(copies: number, request: Buffer): Attack {
    const message = field(1, request);
    const asIs = (bytes: Buffer) => bytes;
    const send = (signal: AbortSignal) =>
      new Promise<string>((resolve) => {
        const path = '/outrider.v1.GenerateService/Submit';
        const cancel = () => call.cancel();
        const call = this.channel.makeUnaryRequest(path, asIs, asIs, message, metadataOf(this.server.key), (error) => {
          signal.removeEventListener('abort', cancel);
          resolve(error ? fromStatus(error).code : 'OK');
        });
        signal.addEventListener('abort', cancel);
      });
    return { copies, send };
  }
}
