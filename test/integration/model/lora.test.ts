import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { resolveTarget } from '../../../src/launch/target-source.js';
import { modelIdentity, weightsIdentity } from '../../../src/model/checkpoint/identity.js';
import { SILENT } from '../../../src/model/settings.js';
import {
  distanceFromReference,
  editJson,
  expected,
  FIXTURES,
  GGUF,
  loadModel,
  scratch,
  sharedTiny,
  sourceOf,
} from '../../support/checkpoints.js';

function adapterOf(family, config = {}) {
  const folder = scratch();
  fs.cpSync(path.join(FIXTURES, 'adapters', family), folder, { recursive: true });
  editJson(folder, 'adapter_config.json', config);
  return folder;
}

it.each(['llama', 'gpt2'])("gives PEFT's logits for %s, as other weights of the same model", async (family) => {
  const base = sourceOf(sharedTiny(family));
  const merged = await resolveTarget({ model: base.name, lora: adapterOf(family) }, SILENT);
  const reference = expected(`lora-${family}`);
  const distanceOf = async ({ folder }) =>
    distanceFromReference((await (await loadModel(folder)).read(reference.tokens)).logits[0], reference);
  expect(await distanceOf(merged)).toBeLessThan(1e-4);
  expect(await distanceOf(base)).toBeGreaterThan(0.1);
  expect(modelIdentity(merged)).toBe(modelIdentity(base));
  expect(weightsIdentity(merged)).not.toBe(weightsIdentity(base));
});

it.each([
  [() => [sharedTiny('llama'), adapterOf('llama', { use_dora: true })], 'use_dora true is not supported'],
  [() => [sharedTiny('llama'), adapterOf('llama', { peft_type: 'IA3' })], 'peft_type "IA3"'],
  [() => [sharedTiny('llama'), adapterOf('llama', { init_lora_weights: 'pissa' })], 'init_lora_weights "pissa"'],
  [() => [sharedTiny('llama'), adapterOf('llama', { lora_alpha: 'a' })], 'lora_alpha in adapter_config.json must be'],
  [() => [sharedTiny('llama'), adapterOf('gpt2')], 'is not a LoRA factor of a projection'],
  [() => [sharedTiny('qwen3'), adapterOf('llama')], 'does not fit'],
  [() => [sharedTiny('llama'), scratch()], 'it has no adapter_config.json'],
  [() => [path.join(GGUF, 'llama.gguf'), adapterOf('llama')], 'needs a model in safetensors'],
])('refuses an adapter that it would merge wrongly: %#', async (pair, message) => {
  const [model, lora] = pair();
  await expect(resolveTarget({ model, lora }, SILENT)).rejects.toThrow(message);
});
