import fs from 'node:fs';
import path from 'node:path';
import { OutriderClient } from 'outrider';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { hubSettings } from '../../../src/services/process/environment.js';
import { DISTILGPT2, expected, GPT2, SMOLLM2, scratch } from '../../support/checkpoints.js';
import { generateJson, launch, outrider, serve } from '../../support/processes.js';
import { prepare } from '../prepare.js';

/** Long enough for a slow download. */
const TIMEOUT_MS = 1_800_000;
/** Other tests are running, and a second thread would spin. */
const ONE_THREAD = ['--threads', 1, '--draft-threads', 1];
const WORDS = ' lamp river seven blue market iron window Paris hungry glass north letter';

describe('gpt2 across three processes', { timeout: TIMEOUT_MS }, () => {
  let server;
  let client;
  beforeAll(async () => {
    await prepare(GPT2);
    await prepare(GPT2, 'q8');
    server = await serve(['--allow-lossy', 'mars', ...ONE_THREAD]);
    client = new OutriderClient(server.address);
  }, TIMEOUT_MS);
  afterAll(async () => {
    client?.close();
    await server?.stop();
  });

  it('runs the demo from `npm start`, on GPT-2 where its chat models cannot be had', async () => {
    // The demo decodes 300 tokens, and a pass in q8 reads a quarter of the bytes. The other tests cover f32.
    const env = { HF_HUB_OFFLINE: '1', HF_HUB_CACHE: scratch(), OUTRIDER_PRECISION: 'q8' };
    const repository = `models--${GPT2.replace('/', '--')}`;
    fs.symlinkSync(path.join(hubSettings().cacheDir, repository), path.join(env.HF_HUB_CACHE, repository));
    const { code, stdout, stderr } = await launch('npm', ['start', '-s'], { env }).ended;
    expect(code, stderr).toBe(0);
    expect(stderr).toMatch(/Taking a smaller model than \S+1\.7B-Instruct: /);
    expect(stdout).toMatch(
      /The lighthouse keeper opened the letter and.{200,}Speculative +[\d.]+ tokens\/s.*Plain +[\d.]+ tokens\/s\nThe same text/s,
    );
  });

  it('decodes and searches as transformers does, and relaxes some tokens though its logits are negative', async () => {
    const request = { prompt: 'The capital of France is', temperature: 0, maxTokens: 10 };
    for (const drafter of ['auto', 'spectra'])
      expect((await client.generate({ ...request, drafter })).text).toBe(
        ' the capital of the French Republic, and the capital',
      );

    const [{ beams, count, sequences, scores }] = expected('beams')['real gpt2'];
    const found = await client.recommend({ prompt: request.prompt, beams, maxTokens: count, draftSteps: 2 });
    expect(found.sequences).toMatchObject(
      sequences.map((tokens, at) => ({ tokens, score: expect.closeTo(scores[at], 2) })),
    );
    expect(found.stats.rounds).toBeLessThan(found.stats.steps);

    const chain = { drafter: 'eagle', treePolicy: 'chain', treeSize: 3, accept: 'mars' };
    const mars = await client.generate({ ...request, ...chain, temperature: 0.7, seed: 1, maxTokens: 48 });
    expect(mars.stats.relaxed).toBeGreaterThan(0);
    expect(mars.stats.relaxed).toBeLessThan(16);
  });

  describe('with one seed', () => {
    const prompt =
      'Red fox, red fox, what do you see? I see a grey wolf looking at me. Grey wolf, grey wolf, what do you see? I see a brown owl looking at me.';
    const request = [prompt, '--temperature', 0.7, '--seed', 3, '--max-tokens', 48, '--ignore-eos'];
    let plain;
    beforeAll(async () => {
      await prepare(DISTILGPT2);
      [plain] = await generateJson([...request, '--draft', 'none', '--threads', 1]);
    }, TIMEOUT_MS);

    it.each([
      ['self', 3.5, []],
      ['eagle', 1.4, []],
      ['block', 1.3, []],
      ['moa', 1.3, []],
      [DISTILGPT2, 2, ['--draft-precision', 'f32']],
      ['ngram', 1.2, []],
    ])('gives the plain text with %s, at over %d tokens a round', async (draft, tau, flags) => {
      const [{ tokens, stats }] = await generateJson([
        ...request,
        ...ONE_THREAD,
        '--draft',
        draft,
        '--tree-size',
        4,
        ...flags,
      ]);
      expect(tokens).toEqual(plain.tokens);
      expect(47 / stats.rounds).toBeGreaterThan(tau);
    });
  });

  it('offers its shipped drafters to edge clients, and accepts their drafts', async () => {
    const bare = await serve(['--draft', 'none', '--precision', 'q8', '--threads', 1]);
    onTestFinished(() => bare.stop());
    expect(bare.stderr).toContain('"edgeDrafters":["ngram","moa","block","eagle"]');
    const request = [WORDS.repeat(3), '--server', bare.address, '--temperature', 0, '--max-tokens', 24];
    const edge = async (...flags) => {
      const { code, stdout, stderr } = await outrider(['edge', ...request, '--draft-threads', 1, '--json', ...flags]);
      expect(code, stderr).toBe(0);
      return JSON.parse(stdout);
    };
    const [plain] = await generateJson(request);
    // Whether a draft reaches a target that does not wait is a race, so acceptance is asserted only in lock step.
    const racing = await edge('--network', '5g');
    const inStep = await edge('--lock-step', '--tree-size', 4);
    expect([racing.tokens, inStep.tokens]).toEqual([plain.tokens, plain.tokens]);
    expect(inStep.stats.accepted).toBeGreaterThan(0);
  });

  it('drafts for a quantised target with the shipped eagle and retrieval by default', async () => {
    const request = [WORDS.repeat(3), '--precision', 'q8', '--temperature', 0, '--max-tokens', 25, '--tree-size', 4];
    const { stdout, stderr } = await outrider(['generate', ...request, ...ONE_THREAD, '--json']);
    const { text, stats } = JSON.parse(stdout);
    expect(text).toContain(WORDS.repeat(2));
    expect(stderr).toMatch(/auto chose eagle for \d+ rounds/);
    expect(24 / stats.rounds).toBeGreaterThan(3);
  });
});

it("answers the demo's question with SmolLM2 in q8, drafted for by itself in q4", { timeout: TIMEOUT_MS }, async () => {
  await prepare(SMOLLM2, 'q8');
  await prepare(SMOLLM2, 'q4');
  const flags = ['--model', SMOLLM2, '--precision', 'q8', '--draft', 'self', '--tree-size', 3, ...ONE_THREAD];
  const { code, stdout, stderr } = await outrider([
    'demo',
    'What is the capital of France, and what is it known for?',
    ...flags,
  ]);
  expect(code, stderr).toBe(0);
  expect(stdout).toMatch(
    /^\n> What is.*Paris.*Instruct in q8 on \w+\/\w+\nSpeculative.* [23]\.\d tokens a pass.*The same text/s,
  );
});
