import fs from 'node:fs';
import path from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { OutriderClient } from '../../../src/client/index.js';
import { findRouter } from '../../../src/drafting/drafters/whiflash/find-router.js';
import { FIXTURES, scratch, sourceOf } from '../../support/checkpoints.js';
import { tinyModel } from '../../support/models.js';
import { outrider, serve } from '../../support/processes.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = await tinyModel('gpt2');
const search = { target: { source: sourceOf(model) } };
const stored = path.join(FIXTURES, 'routers', 'version-1.json');
const home = scratch();
const [eagle, block] = ['eagle-gpt2', 'block-gpt2'].map((name) => path.join(home, 'first', name));
const build = (...flags) => ['router', 'build', '--model', model, '--threads', 1, '--eagle', eagle, ...flags];
beforeAll(() => {
  for (const folder of [eagle, block]) fs.cpSync(storedSpeculator(path.basename(folder)), folder, { recursive: true });
});

it('builds a router that moves with its drafters, and that a request can name', async () => {
  const out = path.join(home, 'first', 'router.json');
  const { stdout, stderr } = await outrider(build('--block', block, '--count', 8, '--max-tokens', 40, '--out', out));
  expect(stderr).toMatch(/A switch costs [\d.]+% of a round/);
  for (const routing of ['eagle alone', 'block alone', 'random', 'entropy', 'learned', 'oracle'])
    expect(stdout).toMatch(new RegExp(`${routing} +\\|? *[1-5]\\.\\d\\d`));

  fs.cpSync(path.dirname(out), path.join(home, 'second'), { recursive: true });
  fs.rmSync(out);
  const moved = path.join(home, 'second', 'router.json');
  expect((await findRouter({ file: moved }, search)).pair.block.folder).toContain('second');
  const server = await serve(['--model', model, '--threads', 1, '--router', moved, '--cost-model', 'combined']);
  const client = new OutriderClient(server.address);
  const request = { prompt: 'Hello', maxTokens: 60, ignoreEos: true, temperature: 0.7, seed: 3 };
  const plain = await client.generate({ ...request, drafter: 'none' });
  const routed = await client.generate({ ...request, drafter: 'whiflash', treePolicy: 'bastion', treeSize: 8 });
  client.close();
  await server.stop();
  expect(routed.tokens).toEqual(plain.tokens);
  expect(Object.keys(routed.roundsByDrafter).join(' ')).toMatch(/^(whiflash\/(eagle|block) ?)+$/);
  expect(routed.stats.accepted).toBeGreaterThan(10);
});

it('says which side each round went to, and when a router goes unused', async () => {
  const generate = ['generate', 'Hello', '--model', model, '--threads', 1, '--max-tokens', 12, '--ignore-eos'];
  const flags = [...generate, '--router', stored, '--tree-size', 3];
  const routed = await outrider([...flags, '--draft', 'whiflash', '--route-by', 'entropy', '--route-threshold', 999]);
  expect(routed.stderr).toMatch(/whiflash\/block for \d+ round/);
  expect(routed.stderr).not.toMatch(/whiflash\/eagle|no effect/);
  expect((await outrider([...flags, '--draft', 'ngram'])).stderr).toMatch(/--router .* no effect on --draft ngram/);
});
