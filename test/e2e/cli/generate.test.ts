import fs from 'node:fs';
import path from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { editJson, randomLlama, scratch, tiny } from '../../support/checkpoints.js';
import { mockHub } from '../../support/mock-hub.js';
import { anyAlive, descendants, generateJson, launch, outrider, serve, start, until } from '../../support/processes.js';

const model = tiny('qwen2');
editJson(model, 'tokenizer_config.json', { chat_template: '{% for m in messages %}<{{ m.content }}>{% endfor %}' });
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

it.runIf(process.platform === 'linux')(
  "turns ONNX Runtime's telemetry off, in the converter and in both workers",
  async () => {
    const home = scratch();
    const env = { XDG_CACHE_HOME: home, OUTRIDER_CACHE_DIR: undefined, ORT_DISABLE_TELEMETRY: undefined };
    await generateJson(['the fox', ...common, '--draft', 'self'], { env });
    // It would keep its events and a device id here.
    expect(fs.readdirSync(home)).toEqual(['outrider']);
  },
);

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

describe('one clear line and a non-zero exit', () => {
  let hub;
  beforeAll(async () => {
    hub = await mockHub(tiny('gpt2'));
    hub.corrupt = true;
  });
  afterAll(() => hub.close());

  const cutOff = tiny('gpt2');
  fs.truncateSync(path.join(cutOff, 'model.safetensors'), 9000);
  const foreign = tiny('llama', {}, 'sentencepiece');

  it.each([
    ['a wrong model name', ['x', '--model', 'acme/nothing'], 'acme/nothing was not found'],
    ['a damaged download', ['x', '--model', 'acme/model'], 'does not match its checksum'],
    ['a damaged checkpoint', ['x', '--model', cutOff], 'model.safetensors is damaged'],
    [
      'a checkpoint that does not fit its config',
      ['x', '--model', tiny('gpt2', { n_layer: 3 })],
      'no tensor transformer.h.2',
    ],
    ['an empty prompt', ['', ...common], 'the prompt is empty'],
    ['an over-long prompt', ['X'.repeat(400), '--model', tiny('gpt2')], 'it has 400 tokens'],
    [
      'an over-long prompt late in a file',
      ['--prompts', promptFile('a', '', 'X'.repeat(400)), ...common],
      'prompts:3: the prompt is too long',
    ],
    ['a cache that cannot be made', ['x', ...common, '--cache-dir', '/proc/none/x'], 'cannot make the cache folder'],
    ['a missing file', ['--prompts', 'nothing.txt'], 'cannot read nothing.txt'],
    [
      'another tokenizer',
      ['x', ...common, '--draft', foreign],
      `drafter ${foreign} and target ${model} have different tokenizers`,
    ],
    ['an unknown drafter', ['x', ...common, '--draft', 'egale'], 'not one of none, ngram, spectra, self'],
    ['a bad value', ['x', '--top-p', '1,5'], '--top-p must be a number from 0 to 1, not "1,5"'],
    ['an unknown flag', ['x', '--max-token', '3'], 'Did you mean --max-tokens?'],
    ['a chat with no template', ['x', '--chat', '--model', tiny('gpt2')], 'has no chat template'],
  ])('for %s', async (_, args, cause) => {
    const env = {
      HF_ENDPOINT: hub.endpoint,
      HF_HUB_CACHE: scratch(),
      HF_HUB_DOWNLOAD_TIMEOUT: '1',
      HF_HUB_OFFLINE: '0',
      NO_PROXY: '127.0.0.1',
    };
    const { code, stdout, stderr } = await outrider(['generate', ...args], { env });
    expect([code, stdout]).toEqual([1, '']);
    expect(stderr).toMatch(/^outrider: [^\n]+\n$/);
    expect(stderr).toContain(cause);
  });
});

describe('with a server', () => {
  it('generates there, refuses flags that it cannot honour, and says when it has gone', async () => {
    const server = await serve(['--model', model, '--threads', 1, '--tree-size', 4]);
    const remote = ['the fox', '--server', server.address, '--seed', 7, '--max-tokens', 24, '--ignore-eos'];
    const [[there], [here]] = [
      await generateJson(remote),
      await generateJson(['the fox', ...common, '--draft', 'none']),
    ];
    expect(there.tokens).toEqual(here.tokens);
    expect(there.stats.accepted).toBeGreaterThan(0);
    expect((await outrider(['generate', ...remote, '--precision', 'q8'])).stderr).toContain(
      "the server's precision is f32, not q8",
    );
    const clash = await outrider([
      'serve',
      '--model',
      model,
      '--threads',
      1,
      '--grpc-port',
      server.address.split(':')[1],
    ]);
    expect([clash.code, clash.stderr.replace(/^{.*\n/gm, '')]).toEqual([
      1,
      `outrider: cannot listen on ${server.address}: the port is in use\n`,
    ]);
    expect((await server.stop()).code).toBe(0);
    expect((await outrider(['generate', ...remote])).stderr).toBe(
      `outrider: the server at ${server.address} is unavailable: nothing is listening there\n`,
    );
  });

  it('lets a running request finish after SIGTERM', async () => {
    const server = await serve([
      '--model',
      model,
      '--threads',
      1,
      '--tree-size',
      1,
      '--draft',
      'test/support/slow-drafter.mjs',
    ]);
    const client = start(['generate', 'x', '--server', server.address, '--max-tokens', 80, '--ignore-eos']);
    await until(() => client.stdout !== '');
    server.child.kill('SIGTERM');
    expect(await client.ended).toMatchObject({ code: 0, stderr: expect.stringContaining('80 tokens') });
    expect((await server.ended).code).toBe(0);
  });
});

describe('no worker is left behind', () => {
  const args = [
    'generate',
    'x',
    '--model',
    randomLlama({ context: 9000 }),
    '--draft',
    'test/support/slow-drafter.mjs',
    '--tree-size',
    1,
    '--max-tokens',
    8000,
    '--ignore-eos',
  ];

  it.each([
    ['Ctrl-C', () => start(args, { detached: true }), (pid) => process.kill(-pid, 'SIGINT')],
    ['SIGTERM', () => start(args), (pid) => process.kill(pid, 'SIGTERM')],
    ['a killed parent', () => start(args), (pid) => process.kill(pid, 'SIGKILL')],
    ['a killed npm', () => launch('npm', ['start', '-s', '--', ...args]), (pid) => process.kill(pid, 'SIGKILL')],
  ])('after %s', async (_, begin, interrupt) => {
    const run = begin();
    await until(() => run.stdout !== '');
    const family = descendants(run.child.pid);
    expect(family.map(({ title }) => title)).toEqual(
      expect.arrayContaining(['outrider draft-worker', 'outrider target-worker']),
    );
    interrupt(run.child.pid);
    await until(() => !anyAlive(family.map(({ pid }) => pid)));
    expect((await run.ended).code).not.toBe(0);
  });
});
