// A coordinator, a draft worker and a target worker as processes, with the built client, over real gRPC.

import { createRequire } from 'node:module';
import * as grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { service as healthService } from 'grpc-health-check';
import { OutriderClient } from 'outrider';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { startLocalStack } from '../../../dist/launch/local-stack.js';
import { CACHE } from '../../support/checkpoints.js';
import { disturbed, SLOW_DRAFTER } from '../../support/cluster.js';
import { longModel, tinyModel } from '../../support/models.js';
import { until, workerOf } from '../../support/processes.js';
import { randomTokens, range } from '../../support/random.js';

const llama = await tinyModel('llama');
const long = await longModel();

/** Keeps a stack whose coordinator is in this process, so that a suite can ask it about its workers. */
function stackFor(options) {
  const context = { warnings: [] };
  beforeAll(async () => {
    const defaults = { precision: 'f32', threads: 1, treePolicy: 'auto', cacheDir: CACHE };
    const reporter = { info() {}, progress() {}, warn: (message) => context.warnings.push(message) };
    context.stack = await startLocalStack({ ...defaults, ...options }, reporter);
    context.client = new OutriderClient(context.stack.address);
  });
  afterAll(async () => {
    context.client.close();
    await context.stack.stop();
  });
  return context;
}

describe('serving with the self drafter', () => {
  const context = stackFor({ model: llama, draft: 'auto', treeSize: 5, maxBatch: 4 });
  const generate = (request, options) =>
    context.client.generate({ prompt: 'the fox', maxTokens: 40, ignoreEos: true, ...request }, options);

  it('gives a seed the same text with every drafter and policy, in fewer rounds', async () => {
    const plain = await generate({ seed: 7, drafter: 'none' });
    expect(plain).toMatchObject({ seed: 7, finishReason: 'length', stats: { rounds: 39, drafted: 0, accepted: 0 } });
    expect((await generate({ seed: 7, drafter: 'ngram' })).tokens).toEqual(plain.tokens);
    for (const treePolicy of ['auto', 'chain', 'eagle2', 'opt-tree', 'salf']) {
      const { tokens, text, stats, roundsByDrafter } = await generate({ seed: 7, drafter: 'self', treePolicy });
      expect([tokens, text]).toEqual([plain.tokens, plain.text]);
      expect(stats.rounds).toBeLessThan(22);
      expect(1 + stats.rounds + stats.accepted).toBe(40);
      expect(Object.keys(roundsByDrafter)).toEqual(['self']);
    }
  });

  it('gives seeded requests in a mixed batch what they give alone, and unseeded ones texts of their own', async () => {
    const requests = range(10).map((index) => ({
      prompt: 'the fox '.repeat(1 + 9 * (index % 4)),
      ...(index % 2 && { seed: -index }),
    }));
    const together = await Promise.all(requests.map((request) => generate(request)));
    for (const [index, { tokens, seed }] of together.entries()) {
      expect(seed).toBe(requests[index].seed ?? seed);
      expect((await generate({ ...requests[index], seed, drafter: 'none' })).tokens).toEqual(tokens);
    }
    expect(together[0].tokens).not.toEqual(together[4].tokens);
    expect((await generate({})).tokens).not.toEqual((await generate({})).tokens);
  });

  it('gives 3 tokens when the prompt ends 3 short of the context', async () => {
    const { tokens, finishReason } = await context.client.generate({
      promptTokens: randomTokens(317, 300, 1),
      ignoreEos: true,
    });
    expect([tokens.length, finishReason]).toEqual([3, 'length']);
  });

  it('ends text, tokens and logprobs at a stop string inside a drafted path', async () => {
    const whole = await generate({ seed: 3, logprobs: 0, drafter: 'none' });
    const stop = /[a-z ]{2}/.exec(whole.text.slice(6))[0];
    const streamed = [];
    const stopped = await generate({ seed: 3, logprobs: 0, stop: [stop] }, { onText: (text) => streamed.push(text) });
    expect([streamed.join(''), stopped.finishReason]).toEqual([whole.text.slice(0, whole.text.indexOf(stop)), 'stop']);
    expect(stopped.tokens).toEqual(whole.tokens.slice(0, stopped.tokens.length));
    expect(stopped.logprobs).toEqual(
      stopped.tokens.map((_, at) => ({ logprob: expect.closeTo(whole.logprobs[at].logprob, 3), top: [] })),
    );
  });

  it('refuses a bad request with its cause, and goes on serving', async () => {
    await expect(generate({ prompt: '' })).rejects.toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: 'the prompt is empty',
    });
    await expect(generate({ maxTokens: 1.5 })).rejects.toThrow('maxTokens must be a whole number');
    await expect(generate({ max_tokens: 5 })).rejects.toThrow('max_tokens is not an option');
    await expect(generate({}, { timeoutMs: Number.NaN })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
    await expect(context.client.generate('hi')).rejects.toThrow('a request is an object');
    await expect(generate({ promptTokens: [1] })).rejects.toThrow('exactly one of');
    await expect(generate({ prompt: 'x'.repeat(5e6) })).rejects.toMatchObject({ code: 'RESOURCE_EXHAUSTED' });
    expect(await context.client.describeModel()).toMatchObject({
      precision: 'f32',
      contextLength: 320,
      drafters: ['spectra', 'ngram', 'recycle', 'self'],
    });
  });

  it('answers health checks and reflection', async () => {
    const connect = (definition) =>
      new (grpc.makeGenericClientConstructor(definition, ''))(context.stack.address, grpc.credentials.createInsecure());
    const health = connect(healthService);
    const checked = await new Promise((resolve) =>
      health.check({ service: 'outrider.v1.GenerateService' }, (error, answer) => resolve(error ?? answer)),
    );
    expect(checked).toEqual({ status: 'SERVING' });
    health.close();

    const proto = createRequire(import.meta.url).resolve(
      '@grpc/reflection/build/proto/grpc/reflection/v1/reflection.proto',
    );
    const reflection = connect(loadSync(proto)['grpc.reflection.v1.ServerReflection']);
    const call = reflection.ServerReflectionInfo();
    call.write({ listServices: '*' });
    call.end({ fileContainingSymbol: 'outrider.v1.GenerateRequest' });
    const [listed, described] = await call.toArray();
    expect(listed.listServicesResponse.service.map(({ name }) => name)).toContain('outrider.v1.GenerateService');
    expect(String(described.fileDescriptorResponse.fileDescriptorProto[0])).toContain('GenerateRequest');
    reflection.close();
  });
});

describe('interruptions', () => {
  const context = stackFor({ model: long, draft: SLOW_DRAFTER, treeSize: 1, maxBatch: 1 });
  const endless = { prompt: 'the', maxTokens: 3900, ignoreEos: true, seed: 1 };
  const held = async () =>
    Object.values(await context.stack.describeWorkers())
      .map(({ sequences }) => sequences)
      .join();
  const freed = () => until(async () => (await held()) === '0,0');

  it('frees a sequence in both workers when the client leaves mid-stream', async () => {
    for await (const _ of context.client.stream(endless)) {
      await until(async () => (await held()) === '1,1');
      break;
    }
    await freed();
  });

  it('frees a sequence in both workers at its deadline', async () => {
    // A deadline that passes before the first token proves nothing, so it is made longer until one does not.
    let hasBegun = false;
    for (let timeoutMs = 400; !hasBegun; timeoutMs *= 2) {
      const running = context.client.generate(endless, { timeoutMs, onText: () => (hasBegun = true) });
      await expect(running).rejects.toMatchObject({ code: 'DEADLINE_EXCEEDED' });
    }
    await freed();
  });

  it('drops a request that is cancelled while it is queued', async () => {
    for await (const _ of context.client.stream(endless)) {
      const queued = context.client.generate(endless, { signal: AbortSignal.timeout(100) });
      await expect(queued).rejects.toMatchObject({ code: 'CANCELLED' });
      break;
    }
    // The batch has one place, which the cancelled request would now hold for over a minute.
    expect((await context.client.generate({ ...endless, maxTokens: 2 }, { timeoutMs: 30_000 })).tokens).toHaveLength(2);
    await freed();
  });

  it.each([
    ['draft-worker', 'SIGSTOP'],
    ['draft-worker', 'SIGKILL'],
    ['target-worker', 'SIGKILL'],
    ['target-worker', 'SIGSTOP'],
  ])('gives the undisturbed text when the %s gets %s mid-stream', async (role, signal) => {
    const request = { ...endless, maxTokens: 60 };
    const plain = await context.client.generate({ ...request, drafter: 'none' });
    const pid = workerOf(process.pid, role);
    const { tokens } = await disturbed(context.client.stream(request), () => process.kill(pid, signal));
    expect(tokens).toEqual(plain.tokens);
    if (role === 'draft-worker' && signal === 'SIGSTOP') process.kill(pid, 'SIGCONT');
    else await until(() => ![undefined, pid].includes(workerOf(process.pid, role)));
    const cause = signal === 'SIGKILL' ? `the ${role} died (SIGKILL)` : `the ${role} stopped answering`;
    if (role === 'target-worker') expect(context.warnings.findLast((line) => line.includes('again'))).toContain(cause);
    await freed();
    // A draft worker that has been started again is not used until it has loaded.
    await until(async () => (await context.client.generate({ ...request, maxTokens: 8 })).stats.drafted > 0);
  });
});
