import fs from 'node:fs';
import path from 'node:path';
import { OutriderClient } from 'outrider';
import { beforeAll, describe, expect, it } from 'vitest';
import { hubSettings } from '../../../src/services/process/environment.js';
import { DISTILGPT2, expected, fromHub, GPT2, SMOLLM2, scratch } from '../../support/checkpoints.js';
import { generateJson, launch, outrider, serve } from '../../support/processes.js';
import { thoroughly } from '../../support/tiers.js';

beforeAll(() => Promise.all([GPT2, SMOLLM2, ...thoroughly(DISTILGPT2)].map(fromHub)), 1_800_000);

describe('gpt2 across three processes', { timeout: 1_800_000 }, () => {
  it('runs the demo from `npm start`, on GPT-2 where its chat models cannot be had', async () => {
    const env = { HF_HUB_OFFLINE: '1', HF_HUB_CACHE: scratch() };
    const repository = `models--${GPT2.replace('/', '--')}`;
    fs.symlinkSync(path.join(hubSettings().cacheDir, repository), path.join(env.HF_HUB_CACHE, repository));
    const { code, stdout, stderr } = await launch('npm', ['start', '-s'], { env }).ended;
    expect(code, stderr).toBe(0);
    expect(stderr).toMatch(/takes a smaller model than \S+1\.7B-Instruct: /);
    expect(stdout).toMatch(
      /The lighthouse keeper opened the letter and.{200,}Speculative +[\d.]+ tokens\/s.*Plain +[\d.]+ tokens\/s\nThe same text/s,
    );
  });

  it('decodes and searches as transformers does, and relaxes some tokens though its logits are negative', async () => {
    const server = await serve(['--allow-lossy', 'mars']);
    const client = new OutriderClient(server.address);
    const request = { prompt: 'The capital of France is', temperature: 0, maxTokens: 10 };
    try {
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
    } finally {
      client.close();
      await server.stop();
    }
  });

  it('gives one seed one text with every drafter, each of which is accepted', async () => {
    const prompt =
      'Red fox, red fox, what do you see? I see a grey wolf looking at me. Grey wolf, grey wolf, what do you see? I see a brown owl looking at me.';
    const run = async (draft, ...flags) =>
      (
        await generateJson([
          prompt,
          '--temperature',
          0.7,
          '--seed',
          3,
          '--max-tokens',
          48,
          '--ignore-eos',
          '--draft',
          draft,
          '--tree-size',
          4,
          ...flags,
        ])
      )[0];
    const plain = await run('none');
    for (const [draft, tau, ...flags] of [
      ['self', 3.5],
      ['eagle', 1.4],
      ['block', 1.3],
      ...thoroughly(['moa', 1.3], [DISTILGPT2, 2, '--draft-precision', 'f32'], ['ngram', 1.2]),
    ]) {
      const { tokens, stats } = await run(draft, ...flags);
      expect(tokens).toEqual(plain.tokens);
      expect(47 / stats.rounds, draft).toBeGreaterThan(tau);
    }
  });

  it('offers its shipped drafters to edge clients, whose drafts a target that does not wait accepts', async () => {
    const server = await serve(['--draft', 'none', '--threads', 1]);
    const words = ' lamp river seven blue market iron window Paris hungry glass north letter';
    const request = [words.repeat(3), '--server', server.address, '--temperature', 0, '--max-tokens', 48];
    const [plain] = await generateJson(request);
    const edge = await outrider(['edge', ...request, '--network', '5g', '--draft-threads', 1, '--json']);
    await server.stop();
    expect(server.stderr).toContain('"edgeDrafters":["ngram","moa","block","eagle"]');
    const { tokens, stats } = JSON.parse(edge.stdout);
    expect(tokens).toEqual(plain.tokens);
    expect(stats.accepted).toBeGreaterThan(0);
  });

  it('drafts for a quantised target with the shipped eagle and retrieval by default', async () => {
    const words = ' lamp river seven blue market iron window Paris hungry glass north letter';
    const request = [words.repeat(3), '--precision', 'q8', '--temperature', 0, '--max-tokens', 25, '--tree-size', 4];
    const { stdout, stderr } = await outrider(['generate', ...request, '--json']);
    const { text, stats } = JSON.parse(stdout);
    expect(text).toContain(words.repeat(2));
    expect(stderr).toMatch(/auto chose eagle for \d+ rounds/);
    expect(24 / stats.rounds).toBeGreaterThan(3);
  });
});

it("answers the demo's question with SmolLM2 in q8, drafted for by itself in q4", { timeout: 1_800_000 }, async () => {
  const flags = ['--model', SMOLLM2, '--precision', 'q8', '--draft', 'self', '--tree-size', 3];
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
