import fs from 'node:fs';
import path from 'node:path';
import { Checkpoint } from '../../src/model/checkpoint/checkpoint.js';
import { resolveModel } from '../../src/model/checkpoint/resolve.js';
import { isPortable } from '../../src/model/device.js';
import { digest } from '../../src/model/files.js';
import { SILENT } from '../../src/model/settings.js';
import { loadWithAddOns } from '../../src/runner/add-ons.js';
import { loadRunner } from '../../src/runner/runner.js';
import { UNSHARDED } from '../../src/runtime/collective.js';
import { hubSettings } from '../../src/services/process/environment.js';
import { loadPart } from '../../src/sharding/load-part.js';
import { withFixedLatency } from './latency.js';
import { seeded } from './random.js';
import { THOROUGH } from './tiers.js';

export const FIXTURES = path.join(import.meta.dirname, '..', 'fixtures');
export const GGUF = path.join(FIXTURES, 'gguf');
/** The first part of a split file that has every quantised type. */
export const MIXED_GGUF = path.join(GGUF, 'mixed-00001-of-00002.gguf');
export const CACHE = process.env.OUTRIDER_CACHE_DIR;
export const GPT2 = 'openai-community/gpt2';
export const DISTILGPT2 = 'distilbert/distilgpt2';
export const SMOLLM2 = 'HuggingFaceTB/SmolLM2-135M-Instruct';
/** The engine under test. A device that only ONNX Runtime has is run by that. */
export const ENGINE = process.env.OUTRIDER_TEST_ENGINE ?? 'native';
export const NATIVE_ONLY_FAMILIES = ['gemma3', 'smollm3', 'qwen2-windows', 'mixtral', 'qwen3-moe', 'granitemoe'];
export const familiesOn = (engine) =>
  fs
    .readdirSync(path.join(FIXTURES, 'models'))
    .filter((family) => engine === 'native' || !NATIVE_ONLY_FAMILIES.includes(family));
export const FAMILIES = familiesOn(ENGINE);
/** Whether a quantised target has the same bits in any pass. ONNX Runtime's rest on how its x86 kernels sum. */
export const SAME_BITS = ENGINE === 'native' || process.arch === 'x64';
/** How many random scenarios to try. The second engine repeats only the first half of them, unless the run is thorough. */
export const scenarios = (count) => (ENGINE === 'native' || THOROUGH ? count : count / 2);
export const TINY_VOCAB = 300;
export const END = 0;

export const scratch = () => fs.mkdtempSync(path.join(process.env.OUTRIDER_TEST_ROOT, 'case-'));
export const readJson = (...parts) => JSON.parse(fs.readFileSync(path.join(...parts), 'utf8'));
export const expected = (name) => readJson(FIXTURES, 'expected', `${name}.json`);
export const sourceOf = (folder) => ({ name: folder, folder });
export const fromHub = (id) => resolveModel(id, hubSettings(), SILENT);

export function editJson(folder, name, changes) {
  const file = path.join(folder, name);
  fs.writeFileSync(file, JSON.stringify({ ...(fs.existsSync(file) && readJson(file)), ...changes }));
}

function addTokenizer(folder, tokenizer) {
  fs.copyFileSync(path.join(FIXTURES, 'tokenizers', `${tokenizer}.json`), path.join(folder, 'tokenizer.json'));
  return folder;
}

/** A copy of a tiny checkpoint that transformers wrote, with these changes to its config. */
export function tiny(family, config = {}, tokenizer = 'byte-level') {
  const folder = scratch();
  fs.cpSync(path.join(FIXTURES, 'models', family), folder, { recursive: true });
  editJson(folder, 'config.json', config);
  return addTokenizer(folder, tokenizer);
}

/**
 * As `tiny`, but every test of a run gets the same folder, and so finds the model converted and timed already. A test
 * that changes the folder, or looks at how its weights are cached, needs `tiny`.
 */
export function sharedTiny(family, config = {}, tokenizer = 'byte-level') {
  const name = `tiny-${family}-${digest(JSON.stringify([config, tokenizer]))}`;
  const folder = path.join(process.env.OUTRIDER_TEST_ROOT, name);
  if (fs.existsSync(folder)) return folder;
  try {
    fs.renameSync(tiny(family, config, tokenizer), folder);
  } catch (error) {
    // Another test file may have made it at the same moment.
    if (!fs.existsSync(folder)) throw error;
  }
  return folder;
}

/** A file's tensors in the form that `writeSafetensors` takes, with their values as bytes. */
export function readSafetensors(file) {
  const bytes = fs.readFileSync(file);
  const start = 8 + Number(bytes.readBigUInt64LE());
  const { __metadata__, ...header } = JSON.parse(bytes.toString('utf8', 8, start));
  const tensors = Object.entries(header).map(
    ([
      name,
      {
        dtype,
        shape,
        data_offsets: [from, to],
      },
    ]) => [name, { dtype, shape, values: bytes.subarray(start + from, start + to) }],
  );
  return Object.fromEntries(tensors);
}

/** `gap` leaves a hole of that many bytes before the data, which takes no disk. */
export function writeSafetensors(file, tensors, gap = 0) {
  const header = {};
  let offset = gap;
  for (const [name, { shape, values, dtype = 'F32' }] of Object.entries(tensors)) {
    header[name] = { dtype, shape, data_offsets: [offset, offset + values.byteLength] };
    offset += values.byteLength;
  }
  const json = Buffer.from(JSON.stringify(header));
  const descriptor = fs.openSync(file, 'w');
  fs.writeSync(descriptor, Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json]));
  for (const [name, { values }] of Object.entries(tensors)) {
    fs.writeSync(descriptor, values, 0, values.byteLength, 8 + json.length + header[name].data_offsets[0]);
  }
  fs.closeSync(descriptor);
}

/** A random Llama. A tensor's first values depend only on its name, so a larger vocabulary only adds rows. */
export function randomLlama({
  hidden = 32,
  heads = 2,
  kvHeads = heads,
  vocab = TINY_VOCAB,
  context = 400,
  gap = 0,
} = {}) {
  const tensors = {};
  const add = (name, ...shape) => {
    const random = seeded(Object.keys(tensors).length);
    const [mean, spread] = shape.length === 1 ? [1, 0.5] : [0, 5 / Math.sqrt(shape[1])];
    const values = new Float32Array(shape.reduce((a, b) => a * b)).map(() => mean + spread * (random() - 0.5));
    tensors[`${name}.weight`] = { shape, values };
  };
  add('model.embed_tokens', vocab, hidden);
  add('lm_head', vocab, hidden);
  add('model.norm', hidden);
  for (const layer of ['model.layers.0', 'model.layers.1']) {
    for (const name of ['input_layernorm', 'post_attention_layernorm']) add(`${layer}.${name}`, hidden);
    for (const name of ['k_proj', 'v_proj']) add(`${layer}.self_attn.${name}`, (hidden / heads) * kvHeads, hidden);
    for (const name of ['self_attn.q', 'self_attn.o', 'mlp.gate', 'mlp.up', 'mlp.down'])
      add(`${layer}.${name}_proj`, hidden, hidden);
  }
  const folder = scratch();
  writeSafetensors(path.join(folder, 'model.safetensors'), tensors, gap);
  editJson(folder, 'config.json', {
    model_type: 'llama',
    hidden_size: hidden,
    intermediate_size: hidden,
    num_attention_heads: heads,
    num_key_value_heads: kvHeads,
    num_hidden_layers: 2,
    vocab_size: vocab,
    max_position_embeddings: context,
    eos_token_id: END,
  });
  return addTokenizer(folder, 'byte-level');
}

export async function loadModel(folder, precision = 'f32', options = {}) {
  const { threads = 1, device, engine, sequences = 4, ...extras } = options;
  const spec = specOf(folder, { precision, threads, device, sequences, ...(engine && { engine }) });
  return loadPart(spec, { checkpoint: new Checkpoint(spec.source) }, UNSHARDED, extras, SILENT);
}

export function specOf(folder, more = {}) {
  return {
    source: sourceOf(folder),
    precision: 'f32',
    role: 'target',
    engine: more.device && isPortable(more.device) ? 'onnx' : ENGINE,
    threads: 1,
    sequences: 4,
    cacheDir: CACHE,
    ...more,
  };
}

export async function runnerOf(folder, precision = 'f32', role = 'target', sequences = 4) {
  return withFixedLatency(await loadRunner(specOf(folder, { precision, role, sequences }), SILENT), role);
}

/** A runner that carries its add-ons, as `targetOf` takes it. */
export async function runnerWithAddOns(spec) {
  const { runner, addOns } = await loadWithAddOns(spec, SILENT);
  return { ...withFixedLatency(runner), addOns };
}

export function largestDifference(a, b) {
  if (a.length !== b.length) throw new Error(`lengths ${a.length} and ${b.length}`);
  if (a.length === 0) throw new Error('there are no values to compare');
  let most = 0;
  for (let index = 0; index < a.length; index++) most = Math.max(most, Math.abs(a[index] - b[index]));
  return most;
}

/** How far logits lie from those that transformers gave. */
export function distanceFromReference(logits, reference) {
  const ours = logits.flatMap((row) => [...row.filter((_, token) => token % reference.stride === 0)]);
  return largestDifference(ours, new Float32Array(new Uint8Array(Buffer.from(reference.logits, 'base64')).buffer));
}
