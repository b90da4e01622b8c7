// Edge clients against real servers of tiny models. Those are too quick for a draft to reach unless they wait for it,
// so most of these run in lock-step; test/integration/drafting/edge-loop.test.ts and test/real-models/cli/gpt2.test.ts have the other mode.

import fs from 'node:fs';
import path from 'node:path';
import { OutriderClient } from 'outrider';
import { SimulatedLink } from 'outrider/edge';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { packTokens } from '../../../../src/decoding/packed-tree.js';
import { Tokenizer } from '../../../../src/model/text/tokenizer.js';
import { readStream } from '../../../../src/services/grpc/calls.js';
import { v1 } from '../../../../src/services/grpc/protos.js';
import { dialArguments } from '../../../../src/services/grpc/security.js';
import { certificates } from '../../../support/certificates.js';
import { randomLlama, scratch, sourceOf } from '../../../support/checkpoints.js';
import { metric, untilMetric } from '../../../support/cluster.js';
import { closeEdges, disturbedEdge, edgeTo, wiretap } from '../../../support/edge.js';
import { listener } from '../../../support/faults.js';
import { tinyModel, withChatTemplate } from '../../../support/models.js';
import { descendants, outrider, serve, start, until } from '../../../support/processes.js';
import { storedSpeculator } from '../../../support/speculators.js';

const [eagle, moa0, moa1] = ['eagle-gpt2', 'moa0-llama', 'moa1-qwen3'].map(storedSpeculator);
const llama = withChatTemplate(await tinyModel('llama'), '{% for m in messages %}<{{ m.content }}>{% endfor %}');
const small = randomLlama();
const files = certificates();
const secure = { apiKey: 'key', tls: { ca: fs.readFileSync(files.ca, 'utf8') } };
const request = { prompt: 'Hello', maxTokens: 60, ignoreEos: true, temperature: 0.7, seed: 3 };
const servers = {};

beforeAll(async () => {
  const guard = ['--api-key', 'key', '--tls-cert', files.cert, '--tls-key', files.key];
  const flags = {
    llama: ['--model', llama, '--draft', 'none', '--edge-draft', 'self', moa0, small],
    gpt2: ['--model', await tinyModel('gpt2'), '--draft', eagle, '--max-batch', 1, '--max-queue', 0, ...guard],
    qwen3: ['--model', await tinyModel('qwen3'), '--draft', 'none', '--edge-draft', moa1],
  };
  const begin = async ([name, own]) => {
    const [server, options] = [await serve(['--threads', 1, ...own]), name === 'gpt2' ? secure : {}];
    const plain = new OutriderClient(server.address, options);
    servers[name] = Object.assign(server, {
      options,
      plain,
      answer: await plain.generate({ ...request, drafter: 'none' }),
    });
  };
  await Promise.all(Object.entries(flags).map(begin));
});
afterAll(() => Promise.all(Object.values(servers).map((server) => server.plain.close() ?? server.stop())));
afterAll(closeEdges);

const clients = new Map();
/** One for each drafter, over a link that can be cut. */
function edge(name, draft) {
  const { address, options } = servers[name];
  const settings = { ...options, draft, network: 'delay=2,jitter=2', linkTimeoutMs: 30_000 };
  if (!clients.has(draft)) clients.set(draft, edgeTo(address, settings));
  return clients.get(draft);
}
const CAN_GO_ALONE = [
  ['gpt2', 'auto'],
  ['llama', moa0],
  ['qwen3', moa1],
  ['llama', 'self'],
];

describe('drafting', () => {
  it.each([...CAN_GO_ALONE, ['llama', 'ngram'], ['llama', small]])(
    'gives the plain text of %s with %s',
    async (name, draft) => {
      const [client, { answer }] = [await edge(name, draft), servers[name]];
      for (const mode of [{}, { treeSize: 4, treePolicy: 'chain' }])
        expect(await client.generate({ ...request, ...mode })).toMatchObject({ text: answer.text, unverified: [] });
      const { tokens, stats, roundsByDrafter } = await client.generate({ ...request, lockStep: true, treeSize: 8 });
      expect(tokens).toEqual(answer.tokens);
      expect(Object.keys(roundsByDrafter)).toEqual([client.drafter]);
      if (draft !== 'ngram' && draft !== small) expect(stats.accepted).toBeGreaterThan(10);
    },
  );

  it("sends the paper's Table 7: four bytes a node up, and three a token and a byte a feature down", async () => {
    const { bytes, stats } = await (await edge('llama', moa0)).generate({ ...request, lockStep: true, treeSize: 16 });
    const [rounds, keyWidth] = [stats.rounds + 1, 16];
    const [up, down] = [4 * stats.drafted, 3 * 60 + 2 * keyWidth * 60];
    expect(bytes.up - up).toSatisfy((rest) => rest > 0 && rest < 200 + 8 * rounds);
    // A scale for each tensor and token, the fields' tags, and the costs if they move in every round.
    expect(bytes.down - down).toSatisfy((rest) => rest > 0 && rest < 400 + 4 * 60 + (20 + 80) * rounds);
  });

  it('ends where the server would, and has its logprobs', async () => {
    const [client, { plain, answer }] = [await edge('llama', 'self'), servers.llama];
    const stop = [answer.text.slice(20).match(/[ -~]/)[0]];
    const ending = { ignoreEos: false, logitBias: { 0: 3 }, minTokens: 4 };
    for (const change of [{ stop }, { maxTokens: 1 }, { maxTokens: 2 }, ending, { logprobs: 2, stop }]) {
      const { text, tokens, finishReason, logprobs } = await plain.generate({ ...request, ...change });
      const ours = await client.generate({ ...request, ...change, lockStep: true });
      expect(ours).toMatchObject({ text, tokens, finishReason });
      expect(ours.logprobs.map(({ logprob }) => logprob)).toEqual(
        logprobs.map(({ logprob }) => expect.closeTo(logprob, 3)),
      );
    }
  });

  it('runs several requests at once, and frees one that is left', async () => {
    const client = await edge('llama', 'self');
    const all = await Promise.all([true, false, true].map((lockStep) => client.generate({ ...request, lockStep })));
    expect(all.map(({ tokens }) => tokens)).toEqual(all.map(() => servers.llama.answer.tokens));
    const control = new AbortController();
    const long = { ...request, maxTokens: 300, lockStep: true, treeSize: 1 };
    const left = disturbedEdge(client, long, () => control.abort(), { signal: control.signal });
    await expect(left).rejects.toMatchObject({ code: 'CANCELLED' });
    await expect(client.generate(long, { timeoutMs: 30 })).rejects.toMatchObject({ code: 'DEADLINE_EXCEEDED' });
    await untilMetric(servers.llama, 'num_requests_running', 0);
  });

  it("shares the server's queue and metrics with ordinary requests", async () => {
    const [client, server] = [await edge('gpt2', 'auto'), servers.gpt2];
    let refusal;
    const disturb = () => {
      client.link.cut();
      refusal = server.plain
        .generate(request)
        .catch((error) => error)
        .finally(() => client.link.restore());
    };
    await disturbedEdge(client, { ...request, lockStep: true, treeSize: 1 }, disturb);
    expect(await refusal).toMatchObject({
      code: 'RESOURCE_EXHAUSTED',
      message: expect.stringContaining('queue is full'),
    });
    expect(await metric(servers.llama, 'spec_decode_num_accepted_tokens_total')).toBeGreaterThan(0);
  });

  it('fails a request whose drafter dies, and starts that again for the next', async () => {
    const before = descendants(process.pid).map(({ pid }) => pid);
    const client = await edgeTo(servers.llama.address, { draft: 'ngram', network: 'delay=5' });
    const { pid } = descendants(process.pid).find(
      (each) => each.title === 'outrider edge-drafter' && !before.includes(each.pid),
    );
    const doomed = disturbedEdge(client, { ...request, lockStep: true }, () => process.kill(pid, 'SIGKILL'));
    await expect(doomed).rejects.toThrow(/drafting failed: the drafter died/);
    expect((await client.generate(request)).tokens).toEqual(servers.llama.answer.tokens);
  });
});

describe.concurrent('when the link drops', () => {
  /** It comes back at `restoreAt` unverified tokens, or as soon as it is found to be down. */
  async function outage(name, draft, mode, restoreAt) {
    const { address, options } = servers[name];
    const client = await edgeTo(address, { ...options, draft, network: 'delay=2', linkTimeoutMs: 500, ...mode.client });
    const { link } = client;
    const events = [];
    let alone = 0;
    const onChunk = ({ verified, tokens }) => {
      alone += verified ? 0 : tokens.length;
      if (alone === restoreAt && alone > 0) link.restore();
    };
    const onLink = (up) => events.push(up) && restoreAt === 0 && link.restore();
    const whole = { ...request, lockStep: true, treeSize: 1, ...mode.request };
    return { ...(await disturbedEdge(client, whole, () => link.cut(), { onChunk, onLink })), events };
  }

  it.for(CAN_GO_ALONE)('%s with %s goes on alone, and is corrected', async ([name, draft], { expect }) => {
    const { text, tokens, unverified, chunks, events } = await outage(name, draft, {}, 10);
    expect({ text, tokens, unverified }).toEqual({
      text: servers[name].answer.text,
      tokens: servers[name].answer.tokens,
      unverified: [],
    });
    const doubtful = chunks.filter(({ verified }) => !verified);
    expect(doubtful.length).toBeGreaterThanOrEqual(10);
    expect(chunks.reduce((sum, { withdrawn }) => sum + (withdrawn?.tokens ?? 0), 0)).toBe(doubtful.length);
    expect(events.slice(0, 2)).toEqual([false, true]);
  });

  it.for([
    ['self', { offline: 'wait' }],
    ['ngram', {}],
  ])('%s waits with %o', async ([draft, own], { expect }) => {
    const { tokens, chunks } = await outage('llama', draft, { request: own }, 0);
    expect(tokens).toEqual(servers.llama.answer.tokens);
    expect(chunks.every(({ verified }) => verified)).toBe(true);
  });

  it.for([{ request: { offline: 'fail' } }, { request: { offline: 'wait' }, client: { resumeMs: 700 } }])(
    'fails with %o',
    async (mode, { expect }) => {
      await expect(outage('llama', 'self', mode)).rejects.toMatchObject({
        code: 'UNAVAILABLE',
        message: expect.stringMatching(/silent for/),
      });
    },
  );

  it.for([{ request: { unverified: 'keep' } }, { client: { resumeMs: 700 } }])(
    'ends the text alone, and says so, with %o',
    async (mode, { expect }) => {
      const { tokens, unverified } = await outage('llama', moa0, mode);
      const [{ start }] = unverified;
      expect(unverified).toEqual([{ start, end: 60 }]);
      expect(tokens.slice(0, start)).toEqual(servers.llama.answer.tokens.slice(0, start));
      expect(tokens).not.toEqual(servers.llama.answer.tokens);
    },
  );

  it('keeps the unverified stretch, and the target goes on from it', async ({ expect }) => {
    const client = { draft: 'test/support/lone-drafter.mjs' };
    const { tokens, unverified, text, chunks } = await outage(
      'llama',
      '',
      { client, request: { unverified: 'keep' } },
      3,
    );
    const { start, end } = unverified[0];
    expect(tokens.slice(start, end)).toEqual(new Array(end - start).fill(77));
    expect([end - start >= 3, end < 60, text]).toEqual([true, true, chunks.map((chunk) => chunk.text).join('')]);
    const promptTokens = [...new Tokenizer(sourceOf(llama)).encode('Hello'), ...tokens.slice(0, end)];
    const rest = await servers.llama.plain.generate({
      ...request,
      prompt: undefined,
      promptTokens,
      maxTokens: 60 - end,
    });
    expect(tokens.slice(end)).toEqual(rest.tokens);
  });
});

describe('a private suffix', () => {
  const [open, secret] = ['Dear bank, my code is', ' zebra 4711'];
  const tokenizer = new Tokenizer(sourceOf(llama));
  const varint = (token) => (token < 128 ? [token] : [128 | (token & 127), token >> 7]);
  /** Whether any three of the tokens in a row are there, as text or in either form that ids take. */
  const shows = (traffic, tokens) =>
    tokens.slice(2).some((_, at) => {
      const run = tokens.slice(at, at + 3);
      const forms = [
        Buffer.from(run.flatMap(varint)),
        packTokens(run),
        Buffer.concat(run.map((token) => tokenizer.bytesOf(token))),
      ];
      return new Set(run).size > 1 && forms.some((form) => traffic.includes(form));
    });

  it('is nowhere in the traffic, and nor is the answer', async () => {
    const tap = await wiretap(servers.llama.address);
    const client = await edgeTo(tap.address, { draft: moa0 });
    const captured = async (input) => {
      tap.up.length = 0;
      const completion = await client.generate({ ...request, prompt: undefined, stop: ['a secret stop'], ...input });
      return { ...completion, traffic: Buffer.concat(tap.up) };
    };
    const hidden = tokenizer.encode(secret, false);
    expect(shows((await captured({ prompt: open + secret })).traffic, hidden)).toBe(true);
    for (const input of [{ prompt: open }, { messages: [{ role: 'user', content: open }] }]) {
      const { traffic, tokens, unverified, bytes } = await captured({ ...input, privateSuffix: secret });
      expect(shows(traffic, tokenizer.encode(open, false))).toBe(true);
      expect([shows(traffic, hidden), shows(traffic, tokens), traffic.includes('secret stop')]).toEqual([
        false,
        false,
        false,
      ]);
      expect(unverified).toEqual([{ start: 0, end: 60 }]);
      const other = await captured({ ...input, privateSuffix: ' a quite different and longer one' });
      expect(other.bytes.up).toBe(bytes.up);
      expect(other.tokens).not.toEqual(tokens);
    }
  });

  it("needs no server with self, which writes nearly the target's text", async () => {
    const { tokens, bytes } = await (await edge('llama', 'self')).generate({
      ...request,
      prompt: 'He',
      privateSuffix: tokenizer.encode('llo', false),
      maxTokens: 5,
    });
    const promptTokens = [...tokenizer.encode('He'), ...tokenizer.encode('llo', false)];
    const plain = await servers.llama.plain.generate({ ...request, prompt: undefined, promptTokens, maxTokens: 5 });
    expect({ tokens, bytes }).toEqual({ tokens: plain.tokens, bytes: { up: 0, down: 0 } });
  });
});

describe("a drafter's files", () => {
  it('are fetched once, checked, mended and taken up where they stopped', async () => {
    const [tap, cacheDir] = [await wiretap(servers.llama.address), scratch()];
    const reporter = listener();
    const fetched = async () => {
      tap.down = 0;
      await (await edgeTo(tap.address, { draft: moa0, cacheDir, reporter })).close();
      return tap.down;
    };
    const all = await fetched();
    const folders = fs.readdirSync(path.join(cacheDir, 'edge-v1')).map((name) => path.join(cacheDir, 'edge-v1', name));
    const weights = path.join(
      folders.find((folder) => fs.existsSync(path.join(folder, 'excerpt.json'))),
      'model.safetensors',
    );
    const whole = fs.readFileSync(weights);
    expect(Object.keys(JSON.parse(whole.subarray(8, 8 + whole.readUInt32LE())))).toEqual(['model.embed_tokens.weight']);
    const none = await fetched();
    expect(none).toBeLessThan(all / 10);

    fs.writeFileSync(weights, Buffer.from(whole).fill(0, 500, 510));
    fs.writeFileSync(`${weights}.partial`, whole.subarray(0, -5000));
    expect((await fetched()) - none).toSatisfy((bytes) => bytes > 4900 && bytes < 6000);
    expect(reporter.said).toEqual([expect.stringContaining(`${weights} is damaged`)]);
    expect(fs.readFileSync(weights).equals(whole)).toBe(true);
  });

  it('are refused if they change on the way', async () => {
    const spoil = (chunk) => Buffer.from(chunk.toString('latin1').replace('hidden_size', 'hidden_SIZE'), 'latin1');
    const { address } = await wiretap(servers.llama.address, spoil);
    await expect(edgeTo(address, { draft: 'ngram', cacheDir: scratch() })).rejects.toThrow(
      /config.json of ngram does not match/,
    );
  });
});

describe('refusals', () => {
  it.each([
    [{ apiKey: 'wrong' }, 'UNAUTHENTICATED', /key is wrong/],
    [{ tls: false }, 'UNAVAILABLE', /is unavailable/],
    [{ draft: 'self' }, 'PERMISSION_DENIED', /only with --edge-draft self; it offers ngram, /],
    [{ draft: 'moa' }, 'NOT_FOUND', /does not offer the drafter moa/],
    [{ draft: moa0 }, 'NOT_FOUND', /must be among its --edge-draft/],
    [{ draft: 'none' }, 'INVALID_ARGUMENT', /needs a drafter/],
    [{ linkTimeoutMs: 10 }, 'INVALID_ARGUMENT', /linkTimeoutMs must be/],
  ])('of a client with %o', async (options, code, message) => {
    await expect(edgeTo(servers.gpt2.address, { ...secure, ...options })).rejects.toMatchObject({
      code,
      message: expect.stringMatching(message),
    });
  });

  it.each([
    [{ n: 2 }, /one completion/],
    [{ offline: 'maybe' }, /offline must be one of/],
    [{ logprobs: 1, offline: 'continue' }, /cannot be had offline/],
    [{ privateSuffix: 'x' }, /ngram cannot write a text alone/],
    [{ privateSuffix: 'x', truncatePromptTokens: 3 }, /cannot be truncated/],
    [{ privateSuffix: 'x y '.repeat(400) }, /the prompt is too long/],
  ])('of a request with %o', async (change, message) => {
    await expect((await edge('llama', 'ngram')).generate({ ...request, ...change })).rejects.toThrow(message);
  });

  const chain = { tree: { base: 1, nodes: Buffer.of(1, 0, 0, 0) } };
  it.each([
    [{ modelIdentity: 'other' }, [], /not the one that the drafter is for/],
    [{ speculator: 'other' }, [], /no longer offers/],
    [{ written: [1, 300] }, [], /outside the vocabulary/],
    [{ written: [1, 0] }, [], /hold an end token/],
    [{}, [{ tree: { nodes: Buffer.of(1) } }], /malformed tree/],
    [{}, [{ start: {} }], /one start/],
    [{}, new Array(400).fill(chain), /sent over \d+ trees/],
  ])('of a call that starts with %o', async (change, later, message) => {
    const [drafters, service] = [v1.DrafterService, v1.EdgeService].map(
      (Kind) => new Kind(servers.llama.address, ...dialArguments({})),
    );
    const { modelIdentity } = await new Promise((resolve) => drafters.ListDrafters({}, (_, list) => resolve(list)));
    const call = service.Verify();
    call.write({ start: { request: { prompt: 'Hello', minTokens: 9 }, modelIdentity, lockStep: true, ...change } });
    const read = async () => {
      for await (const { costs } of readStream(call)) if (costs) for (const each of later.splice(0)) call.write(each);
    };
    await expect(read()).rejects.toThrow(message);
    for (const each of [drafters, service]) each.close();
  });
});

describe('outrider edge', () => {
  const flags = ['Hello', '--max-tokens', 60, '--ignore-eos', '--temperature', 0.7, '--seed', 3, '--draft-threads', 1];

  it('prints the text over TLS and a simulated link', async () => {
    const secured = ['--server', servers.gpt2.address, '--api-key', 'key', '--tls-ca', files.ca];
    const { stdout, stderr } = await outrider([
      'edge',
      ...flags,
      ...secured,
      '--network',
      '5g',
      '--lock-step',
      '--json',
    ]);
    expect(JSON.parse(stdout), stderr).toMatchObject({ tokens: servers.gpt2.answer.tokens, seed: 3, unverified: [] });
  });

  it('prints only the corrected text after an outage', async () => {
    const link = new SimulatedLink('delay=20');
    onTestFinished(() => link.close());
    const remote = ['--server', await link.open(servers.llama.address), '--network', 'delay=5', '--link-timeout', 500];
    const run = start(['edge', ...flags, ...remote, '--draft', 'self', '--lock-step', '--tree-size', 1]);
    await until(() => run.stdout !== '');
    link.cut();
    await until(() => run.stderr.includes('link is down'));
    link.restore();
    const { stdout, stderr } = await run.ended;
    expect(stdout).toBe(`${servers.llama.answer.text}\n`);
    expect(stderr).toMatch(/link is down.*link is back.*\d+ unverified tokens are withdrawn.*\d+ bytes went up/s);
  });
});
