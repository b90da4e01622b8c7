// The models that end-to-end tests serve. Each is made and converted once in a run, so no test may change one.
import fs from 'node:fs';
import path from 'node:path';
import { NEUTRAL_SAMPLING, sample } from '../../src/decoding/sampler.js';
import { digest } from '../../src/model/files.js';
import { withLock } from '../../src/model/lock.js';
import { SILENT } from '../../src/model/settings.js';
import { Tokenizer } from '../../src/model/text/tokenizer.js';
import { loadRunner } from '../../src/runner/runner.js';
import { writeProfile } from '../../src/runtime/profile-file.js';
import { profileFile } from '../../src/runtime/runner-spec.js';
import { editJson, randomLlama, runnerOf, scratch, sourceOf, specOf, tiny } from './checkpoints.js';

/**
 * The latency profile that these models get in place of a measured one. A target waits 30 passes for a proposal, and a
 * tiny model that has given up waiting ends its text at once. With passes this slow, a drafter that starts slowly on a
 * busy machine is still waited for, and `auto` always expects drafting to pay. Real passes soon correct the figures.
 */
const SLOW_PASSES = {
  passMs: [
    [1, 200],
    [32, 220],
  ],
  contextMs: [
    [1, 0],
    [16, 0],
  ],
  prefillRowMs: 0.01,
};

/** Does `work` unless a test file has done the work of this name already. */
async function onceInARun(name, work) {
  const done = path.join(process.env.OUTRIDER_TEST_ROOT, `done-${digest(name)}`);
  if (fs.existsSync(done)) return;
  await withLock(done, async () => {
    if (fs.existsSync(done)) return;
    await work();
    fs.writeFileSync(done, '');
  });
}

/**
 * Converts a model, and gives it the profile above, for a worker with `--threads 1` and these changes to `specOf`.
 * Conversion takes place on the CPU, whose weights in f32 are those of every device.
 */
export function skipTiming(folder, changes = {}) {
  const spec = specOf(folder, changes);
  return onceInARun(JSON.stringify(spec), async () => {
    const runner = await loadRunner({ ...spec, device: undefined }, SILENT);
    writeProfile(profileFile(runner.model.weights.folder, spec), runner.engine, SLOW_PASSES);
    runner.release();
  });
}

async function shared(name, make) {
  const folder = path.join(process.env.OUTRIDER_TEST_ROOT, `served-${name}`);
  await onceInARun(folder, () => fs.renameSync(make(), folder));
  await skipTiming(folder);
  return folder;
}

/** A tiny checkpoint that transformers wrote, with a context of 320 tokens. */
export const tinyModel = (family) => shared(family, () => tiny(family));

/** A random Llama with a long context, for requests that must last. */
export const longModel = (context = 4000) => shared(`long-${context}`, () => randomLlama({ context }));

/** The tokens that a request with `ignoreEos` must get. They are sampled in this process, one pass at a time. */
export async function sampledTokens(folder, { prompt, maxTokens, temperature, seed }) {
  const tokens = new Tokenizer(sourceOf(folder)).encode(prompt);
  const promptLength = tokens.length;
  const { model, release } = await runnerOf(folder);
  while (tokens.length < promptLength + maxTokens) {
    const [[logits]] = (await model.read(tokens, 1)).logits;
    tokens.push(sample(logits, { ...NEUTRAL_SAMPLING, temperature, seed }, { tokens, promptLength, path: [] }));
  }
  release();
  return tokens.slice(promptLength);
}

/** A folder that links to the model's files, and so shares its converted weights, and adds a chat template. */
export function withChatTemplate(model, template) {
  const folder = scratch();
  for (const name of fs.readdirSync(model)) fs.symlinkSync(path.join(model, name), path.join(folder, name));
  editJson(folder, 'tokenizer_config.json', { chat_template: template });
  return folder;
}
