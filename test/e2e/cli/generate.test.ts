import fs from 'node:fs';
import path from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { scratch } from '../../support/checkpoints.js';
import { SLOW_DRAFTER, whileHeld } from '../../support/cluster.js';
import { tinyModel, withChatTemplate } from '../../support/models.js';
import { generateJson, outrider, serve, start, until } from '../../support/processes.js';

const model = withChatTemplate(await tinyModel('qwen2'), '{% for m in messages %}<{{ m.content }}>{% endfor %}');
const common = ['--model', model, '--threads', 1, '--seed', 7, '--max-tokens', 24, '--ignore-eos'];

function promptFile(...lines) {
  const file = path.join(scratch(), 'prompts');
  fs.writeFileSync(file, lines.join('\n'));
  return file;
}

it('prints the documented JSON, and the same text without it', async () => {
  const [line] = await generateJson(['the fox', ...common, '--draft', 'self', '--tree-size', 3]);
  expect(Object.keys(line)).toEqual(['text', 'tokens', 'finishReason', 'promptTokens', 'seed', 'engine', 'stats']);
  expect(Object.keys(line.stats)).toEqual(['rounds', 'drafted', 'accepted', 'firstTokenMs', 'decodeMs']);
  expect(line).toMatchObject({ finishReason: 'length', seed: 7, tokens: { length: 24 } });
  expect(line.stats.accepted).toBeGreaterThan(8);
  expect(line.stats.drafted).toBeLessThanOrEqual(3 * line.stats.rounds);
  const { stdout, stderr } = await outrider(['generate', ...common], { input: 'the fox\n' });
  expect(stdout).toBe(`${line.text}\n`);
  expect(stderr).toMatch(/--draft auto chose .+ for \d+ round/);
});

it('keeps input order at any concurrency, and applies the chat template only when asked', async () => {
  const file = promptFile(
    JSON.stringify({ prompt: 'X'.repeat(290) }),
    '{"prompt":"<Y>"}',
    '{"messages":[{"role":"user","content":"Y"}]}',
    '{"turns":["Y"]}',
  );
  const tokensOf = async (...args) =>
    (await generateJson(['--prompts', file, ...common, ...args])).map(({ tokens }) => tokens);
  const alone = await tokensOf('--draft', 'none');
  expect(await tokensOf('--concurrency', 4, '--tree-size', 4)).toEqual(alone);
  expect(alone[2]).toEqual(alone[1]);
  expect(alone[3]).not.toEqual(alone[1]);
  expect((await tokensOf('--chat', '--draft', 'none'))[3]).toEqual(alone[1]);
});

it('takes an option from its variable unless a flag gives it', async () => {
  const env = { OUTRIDER_MODEL: model, OUTRIDER_MAX_TOKENS: '3', OUTRIDER_SEED: '1', OUTRIDER_IGNORE_EOS: 'true' };
  const [line] = await generateJson(['x', '--draft', 'none', '--seed', -2, '--logprobs', 1], { env });
  expect(line).toMatchObject({ seed: -2, tokens: { length: 3 }, logprobs: { length: 3 } });
});

it('warns of a drafter module that guesses nonsense, and goes on without it', async () => {
  const file = path.join(scratch(), 'bad.mjs');
  fs.writeFileSync(file, "export default () => ({ name: 'bad', expand: async () => [[[{ token: -1, chance: 1 }]]] });");
  const { code, stderr } = await outrider(['generate', 'x', ...common, '--draft', file, '--tree-size', 2]);
  expect([code, stderr]).toEqual([0, expect.stringMatching(/warning: .*bad guessed {"token":-1.*24 tokens/s)]);
});

// test/integration/cli has the other refusals.
it.each([
  ['an unknown flag', ['x', '--max-token', '3'], 'Did you mean --max-tokens?'],
  ['a missing file', ['--prompts', 'nothing.txt'], 'cannot read nothing.txt'],
  ['an empty prompt, while its workers start', ['', ...common], 'the prompt is empty'],
])('refuses %s in one line, and exits with 1', async (_, args, cause) => {
  const { code, stdout, stderr } = await outrider(['generate', ...args]);
  expect([code, stdout]).toEqual([1, '']);
  expect(stderr).toMatch(/^outrider: [^\n]+\n$/);
  expect(stderr).toContain(cause);
});

describe('with a server', () => {
  it('generates there, refuses flags that it cannot honour, and says when it has gone', async () => {
    const server = await serve(['--model', model, '--threads', 1, '--tree-size', 4]);
    onTestFinished(() => server.stop());
    const remote = ['the fox', '--server', server.address, '--seed', 7, '--max-tokens', 24, '--ignore-eos'];
    const [there] = await generateJson(remote);
    const [here] = await generateJson(['the fox', ...common, '--draft', 'none']);
    expect(there.tokens).toEqual(here.tokens);
    expect(there.stats.accepted).toBeGreaterThan(0);
    const refusal = async (...flags) => (await outrider(['generate', ...remote, ...flags])).stderr;
    expect(await refusal('--precision', 'q8')).toContain("the server's precision is f32, not q8");
    expect(await refusal('--schedule', 'mirror')).toContain("is the server's to set");

    const port = server.address.split(':')[1];
    const clash = await outrider(['serve', '--model', model, '--threads', 1, '--draft', 'none', '--grpc-port', port]);
    expect(clash.code).toBe(1);
    expect(clash.stderr.replace(/^{.*\n/gm, '')).toBe(
      `outrider: cannot listen on ${server.address}: the port is in use\n`,
    );

    expect((await server.stop()).code).toBe(0);
    expect(await refusal()).toBe(
      `outrider: the server at ${server.address} is unavailable: nothing is listening there\n`,
    );
  });

  it('lets a running request finish after SIGTERM', async () => {
    const server = await serve(['--model', model, '--threads', 1, '--tree-size', 1, '--draft', SLOW_DRAFTER]);
    onTestFinished(() => server.stop());
    const client = await whileHeld(async () => {
      const client = start(['generate', 'x', '--server', server.address, '--max-tokens', 60, '--ignore-eos']);
      await until(() => client.stdout !== '');
      server.child.kill('SIGTERM');
      await until(() => server.stderr.includes('stopping'));
      expect(client.child.exitCode).toBeNull();
      return client;
    });
    expect(await client.ended).toMatchObject({ code: 0, stderr: expect.stringContaining('60 tokens') });
    expect((await server.ended).code).toBe(0);
  });
});
