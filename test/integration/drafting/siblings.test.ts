// How `auto` finds a target's small sibling, and what a draft worker downloads.
import fs from 'node:fs';
import path from 'node:path';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { chooseAuto } from '../../../src/client/edge/choose-drafter.js';
import { planSibling } from '../../../src/drafting/setup/plan-sibling.js';
import { siblingOf } from '../../../src/drafting/setup/siblings.js';
import { planEdgeDrafters, speculatorsAndSibling } from '../../../src/launch/edge-drafters-plan.js';
import { planDraftWorker } from '../../../src/launch/stack-plan.js';
import { parametersOf } from '../../../src/model/families/architecture.js';
import { readArchitecture } from '../../../src/model/families/index.js';
import { SILENT } from '../../../src/model/settings.js';
import { hubSettings } from '../../../src/services/process/environment.js';
import {
  ENGINE,
  editJson,
  fromHub,
  GPT2,
  SMOLLM2,
  scratch,
  sourceOf,
  specOf,
  tiny,
} from '../../support/checkpoints.js';
import { mockHub } from '../../support/mock-hub.js';
import { storedSpeculator } from '../../support/speculators.js';

/** The sizes of SmolLM2-1.7B and of SmolLM2-360M. */
const LARGE = {
  hidden_size: 2048,
  intermediate_size: 8192,
  num_hidden_layers: 24,
  num_attention_heads: 32,
  num_key_value_heads: 32,
};
const MEDIUM = {
  hidden_size: 960,
  intermediate_size: 2560,
  num_hidden_layers: 32,
  num_attention_heads: 15,
  num_key_value_heads: 5,
};

/** A folder with a real model's tokenizer, its config with these changes, and no weights. */
async function relativeOf(id, config) {
  const { folder: original } = await fromHub(id);
  const folder = scratch();
  for (const name of ['config.json', 'tokenizer.json', 'tokenizer_config.json'])
    fs.writeFileSync(path.join(folder, name), fs.readFileSync(path.join(original, name)));
  editJson(folder, 'config.json', config);
  return folder;
}

async function hubWith(folder) {
  const mock = await mockHub(folder);
  onTestFinished(mock.close);
  return { mock, env: { HF_ENDPOINT: mock.endpoint, HF_HUB_CACHE: scratch(), HF_HUB_OFFLINE: '' } };
}

const fetchedWeights = ({ requests }) => requests.some(({ url }) => url.endsWith('.safetensors'));

afterEach(() => vi.unstubAllEnvs());

describe('finding the sibling', () => {
  it("counts a model's parameters to within a hundredth", async () => {
    const counted = async (id) => parametersOf(readArchitecture(await fromHub(id)));
    expect((await counted(SMOLLM2)) / 134_515_008).toBeCloseTo(1, 2);
    expect((await counted(GPT2)) / 124_439_808).toBeGreaterThan(0.99);
  });

  it('knows a folder by its tokenizer, and takes the base model for one with no chat template', async () => {
    const folder = await relativeOf(SMOLLM2, LARGE);
    expect(siblingOf(sourceOf(folder)).id).toBe(SMOLLM2);
    editJson(folder, 'tokenizer_config.json', { chat_template: undefined });
    expect(siblingOf(sourceOf(folder)).id).toBe('HuggingFaceTB/SmolLM2-135M');
    expect(siblingOf(sourceOf(await relativeOf(GPT2, { n_embd: 1600, n_head: 25, n_layer: 48 }))).id).toBe(GPT2);
  });

  it('finds none for a target that is not much larger, or whose tokenizer it does not know', async () => {
    expect(siblingOf(sourceOf(await relativeOf(SMOLLM2, MEDIUM))).id).toBe(SMOLLM2);
    expect(siblingOf(sourceOf(await relativeOf(SMOLLM2, { ...MEDIUM, num_hidden_layers: 24 })))).toBeUndefined();
    expect(siblingOf(sourceOf(tiny('llama', { ...LARGE, head_dim: 64 })))).toBeUndefined();
  });

  it.each([
    [{ '<|begin_of_text|>': 128000, '<|eot_id|>': 128009 }, 'meta-llama/Llama-3.2-1B'],
    [{ '<|im_start|>': 151644, '<think>': 151667 }, 'Qwen/Qwen3-0.6B-Base'],
    [{ '<|im_start|>': 151644, '<tool_call>': 151657 }, 'Qwen/Qwen2.5-0.5B'],
    [{ '<|im_start|>': 32000 }, undefined],
  ])('tells the line that adds %j', (tokens, id) => {
    const folder = tiny('llama', { ...LARGE, head_dim: 64, num_hidden_layers: 96 });
    editJson(folder, 'tokenizer.json', {
      added_tokens: Object.entries(tokens).map(([content, id]) => ({ content, id })),
    });
    expect(siblingOf(sourceOf(folder))?.id).toBe(id);
  });
});

describe('getting the sibling', () => {
  const SIBLING = { id: 'acme/model', parameters: 1e6 };
  const PLENTY = { memoryBytes: 1e12, diskBytes: 1e12 };

  async function plan(env, { room = PLENTY, target = tiny('qwen2'), ...changes } = {}) {
    const said = [];
    const reporter = { ...SILENT, info: (message) => said.push(message) };
    const choice = { draft: 'auto', target: specOf(target, { precision: 'q8' }), engine: ENGINE, threads: 1, reporter };
    const spec = await planSibling(SIBLING, { ...choice, hub: hubSettings(env), ...changes }, room);
    return { spec, said: said.join('\n') };
  }

  it('says what it downloads, and later uses the copy offline and in silence', async () => {
    const { env } = await hubWith(tiny('llama'));
    const first = await plan(env);
    expect(first.spec).toMatchObject({ kind: 'model', name: 'acme/model', runner: { precision: 'q4' } });
    expect(first.said).toMatch(/^Downloading acme\/model \(about 2.0 MB\) to draft for /);
    expect(await plan({ ...env, HF_HUB_OFFLINE: '1' })).toMatchObject({ spec: { name: 'acme/model' }, said: '' });
  });

  it.each([
    ['offline', { env: { HF_HUB_OFFLINE: '1' } }, /HF_HUB_OFFLINE is set/],
    ['short of memory', { room: { ...PLENTY, memoryBytes: 5e8 } }, /need 80\d.\d MB of memory, and there is 500.0 MB/],
    ['short of disk', { room: { ...PLENTY, diskBytes: 2e6 } }, /of disk, and 2.0 MB is free/],
    ['refused by the hub', { token: 'secret' }, /HF_TOKEN/],
    ['given another tokenizer', { tokenizer: 'sentencepiece' }, /have different tokenizers/],
  ])(
    'goes on without it when %s, says why, and downloads no weights',
    async (_, { env: more, room, token, tokenizer }, why) => {
      const { mock, env } = await hubWith(tiny('llama', {}, tokenizer));
      mock.token = token;
      const { spec, said } = await plan({ ...env, ...more }, { room });
      expect(spec).toBeUndefined();
      expect(said).toMatch(/^--draft auto goes on without acme\/model/);
      expect(said).toMatch(why);
      expect(fetchedWeights(mock)).toBe(false);
    },
  );

  it('asks a failing hub only once, however often it plans', async () => {
    const { mock, env } = await hubWith(tiny('llama'));
    mock.fail(/./, Infinity, 503);
    const target = tiny('qwen2');
    expect((await plan(env, { target })).said).toMatch(/goes on without.*503/);
    expect(await plan(env, { target })).toEqual({ spec: undefined, said: '' });
    expect(mock.requests).toHaveLength(1);
  });

  it('leaves no memory for the target beside a draft worker that runs alone', async () => {
    const { env } = await hubWith(tiny('llama'));
    expect((await plan(env, { room: { ...PLENTY, memoryBytes: 5e8 }, isTargetElsewhere: true })).spec).toBeDefined();
  });
});

describe('a target worker on its own', () => {
  it('offers the sibling to edge clients', async () => {
    const target = specOf(await relativeOf(SMOLLM2, LARGE), { precision: 'q8' });
    const { downloads } = await planEdgeDrafters(target, ['auto'], () => speculatorsAndSibling(target, SILENT), SILENT);
    expect(downloads.map(({ name }) => name)).toEqual(['ngram', SMOLLM2]);
  });

  it('starts without it if the hub lacks it', async () => {
    const target = specOf(await relativeOf(SMOLLM2, LARGE));
    for (const [name, value] of Object.entries((await hubWith({})).env)) vi.stubEnv(name, value);
    const info = vi.fn();
    expect(await speculatorsAndSibling(target, { ...SILENT, info })).toEqual([]);
    expect(info).toHaveBeenCalledWith(expect.stringContaining(`--edge-draft auto goes on without ${SMOLLM2}`));
  });
});

describe("an edge client's default", () => {
  const SPECULATOR = { name: 'eagle', speculator: 'abc' };
  const offered = (...names) => names.map((name) => ({ name, speculator: '' }));
  const choiceFor = (folder, env) => async () => ({
    target: specOf(folder),
    engine: ENGINE,
    threads: 1,
    reporter: SILENT,
    hub: hubSettings(env),
  });

  it("is the server's small model, before a speculator or self", async () => {
    const offers = [...offered('ngram', 'acme/small'), SPECULATOR, ...offered('self')];
    expect(await chooseAuto(offers, choiceFor(tiny('llama')))).toBe('acme/small');
  });

  it('is the sibling from the hub if the server offers no model, and otherwise the best on offer', async () => {
    const large = await relativeOf(SMOLLM2, LARGE);
    const offers = [...offered('ngram'), SPECULATOR];
    expect(await chooseAuto(offers, choiceFor(large))).toBe(SMOLLM2);
    const offline = { HF_HUB_CACHE: scratch(), HF_HUB_OFFLINE: '1' };
    expect(await chooseAuto(offers, choiceFor(large, offline))).toBe('eagle+reader');
    expect(await chooseAuto(offered('ngram', 'self'), choiceFor(tiny('llama')))).toBe('ngram');
  });
});

describe('a draft worker on its own', () => {
  it('takes the real sibling for a target whose weights it does not have', async () => {
    const { drafting } = await planDraftWorker({ model: await relativeOf(SMOLLM2, LARGE), precision: 'q8' }, 1, SILENT);
    expect(drafting.drafters.filter(({ onRequest }) => !onRequest).map(({ name }) => name)).toEqual([
      'recycle',
      SMOLLM2,
    ]);
  });

  it.each([
    ['auto in q8', { precision: 'q8' }, false],
    ['ngram', { draft: 'ngram' }, false],
    ['another model', { draft: tiny('qwen2') }, false],
    ['auto in f32, which has self', {}, true],
    ['self', { draft: 'self' }, true],
    ['a speculator', { draft: storedSpeculator('spd-llama') }, true],
  ])("downloads the target's weights only if it needs them: %s", async (_, options, needsThem) => {
    const { mock, env } = await hubWith(tiny('llama'));
    for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
    const planned = () => planDraftWorker({ model: 'acme/model', ...options }, 1, SILENT);
    const first = await planned();
    expect(fetchedWeights(mock)).toBe(needsThem);
    vi.stubEnv('HF_HUB_OFFLINE', '1');
    expect(await planned()).toEqual(first);
  });
});
