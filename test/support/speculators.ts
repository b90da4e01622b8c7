import path from 'node:path';
import { loadDrafters } from '../../src/drafting/setup/load-drafters.js';
import { Checkpoint } from '../../src/model/checkpoint/checkpoint.js';
import { SILENT } from '../../src/model/settings.js';
import { SpdCheckpoint } from '../../src/model/speculator/spd.js';
import { Speculator } from '../../src/model/speculator/speculator.js';
import { loadRunner } from '../../src/runner/runner.js';
import { DraftModel } from '../../src/runtime/speculators/draft-model.js';
import { CACHE, ENGINE, FIXTURES, readJson, runnerWithAddOns, sourceOf, specOf, TINY_VOCAB } from './checkpoints.js';
import { withFixedLatency } from './latency.js';
import { range } from './random.js';

/** The draft whose logits are compared: it starts after ORIGIN, and follows TEXT for DEPTH rows. */
export const TEXT = range(48).map((index) => (index * index * 7 + 3) % TINY_VOCAB);
export const [ORIGIN, DEPTH] = [40, 4];

export const storedSpeculator = (name) => path.join(FIXTURES, 'speculators', name);

export function targetWith(model, folders, precision = 'f32') {
  const speculators = folders.map((folder) => ({ source: sourceOf(folder), precision }));
  return runnerWithAddOns(specOf(model, { precision, speculators }));
}

export function trainedSpec(model, folder, { reader = false, precision = 'f32', name = 'trained' } = {}) {
  const target = { source: sourceOf(model), cacheDir: CACHE };
  return { name, source: sourceOf(folder), precision, target, engine: ENGINE, threads: 1, reader };
}

export const speculatorSpec = (trained) => ({ kind: 'speculator', name: trained.name, speculators: [trained] });

export const draftersOf = (drafters, corpus) =>
  loadDrafters({ drafters, engine: ENGINE, context: { vocabSize: TINY_VOCAB }, corpus });

export async function spdRunner(model, folder) {
  const runner = await loadRunner(specOf(folder, { role: 'drafter', draftsFor: sourceOf(model) }), SILENT);
  return { ...withFixedLatency(runner, 'drafter'), spd: new SpdCheckpoint(sourceOf(folder), runner.checkpoint) };
}

/** An SPD drafter's rows of that draft, and then those of the lookahead streams at its first. */
async function spdLogits(model, folder) {
  const runner = await spdRunner(model, folder);
  const cache = runner.model.newSequence().append(TEXT.slice(0, ORIGIN + 2), 1);
  const streams = range(runner.spd.streams).map((stream) => TEXT[ORIGIN + 1] + (stream + 1) * TINY_VOCAB);
  for (const chain of [TEXT.slice(ORIGIN + 2, ORIGIN + 1 + DEPTH), streams])
    chain.reduce((parent, token) => cache.branch(parent, token), -1);
  const [rows] = (await runner.model.pass([cache.takeInput()])).logits;
  runner.release();
  return rows.map((row) => [...row]);
}

/** Serving's logits for that draft. It comes after rounds that ended at `earlier`, and each node has a rival sibling. */
export async function servedLogits(
  model,
  folder,
  { earlier = [20, 21, 25], text = TEXT, origin = ORIGIN, alone = false } = {},
) {
  if (readJson(folder, 'config.json').kind === 'spd') return spdLogits(model, folder);
  const runner = await targetWith(model, [folder]);
  const speculator = new Speculator(sourceOf(folder), new Checkpoint(sourceOf(model)));
  const drafter = await DraftModel.load(speculator, { engine: ENGINE, precision: 'f32', cacheDir: CACHE, threads: 1 });
  const [read, sequence] = [runner.model.newSequence(), drafter.newSequence(text.length)];
  await runner.model.pass([read.append(text).takeInput()]);
  let rows;
  for (const last of [...earlier, origin]) {
    const features = runner.addOns.encoders[0].encode(read.along(), sequence.known, last + 1);
    for (const [index, view] of sequence.adopt(sequence.known, last + 1 - sequence.known).entries())
      view.set(features[index]);
    rows = drafter.block(sequence, text.slice(0, last + 2));
    for (const token of text.slice(last + 1 + rows.length, last + 1 + DEPTH)) {
      const parent = rows.at(-1);
      rows.push(
        drafter.nodes(
          sequence,
          [1, token].map((each) => ({ parent, token: each })),
        )[1],
      );
    }
  }
  // An edge client that is cut off there reads the same tokens as committed ones, some of them several at once.
  if (alone) rows = [0, 1, 3].map((depth) => drafter.rootAlone(sequence, text.slice(0, origin + 2 + depth)));
  runner.release();
  return Object.assign(
    rows.map(({ logits }) => [...logits]),
    { rows, head: speculator.design.head },
  );
}
