import fs from 'node:fs';
import path from 'node:path';
import { afterEach, expect, it } from 'vitest';
import { findSpeculator } from '../../src/drafting/find-speculator.js';
import { resolveModel } from '../../src/model/checkpoint/resolve.js';
import { SILENT } from '../../src/model/settings.js';
import { hubSettings } from '../../src/services/environment.js';
import { scratch, sourceOf, tiny } from '../support/checkpoints.js';
import { mockHub } from '../support/mock-hub.js';
import { storedSpeculator } from '../support/speculators.js';

let hub;
afterEach(() => hub.close());

async function setUp(folder = tiny('gpt2')) {
  hub = await mockHub(folder);
  const home = scratch();
  const root = path.join(home, 'hub', 'models--acme--model');
  const resolve = (env = {}, id = 'acme/model') =>
    resolveModel(id, hubSettings({ HF_ENDPOINT: hub.endpoint, HF_HOME: home, ...env }), SILENT);
  const age = () => fs.utimesSync(path.join(root, 'refs', 'main'), 1, 1);
  const expectWhole = (source) => {
    for (const name of fs.readdirSync(folder)) {
      expect(
        fs.readFileSync(path.join(source.folder, name)).equals(fs.readFileSync(path.join(folder, name))),
        name,
      ).toBe(true);
    }
  };
  return { resolve, root, age, expectWhole };
}

it('downloads a sharded model into the standard layout, once, even when asked twice at the same time', async () => {
  const { resolve, root, expectWhole } = await setUp(tiny('qwen2'));
  const [source] = await Promise.all([resolve(), resolve()]);
  expectWhole(source);
  expect(source.folder).toBe(path.join(root, 'snapshots', hub.commit));
  expect(fs.readFileSync(path.join(root, 'refs', 'main'), 'utf8')).toBe(hub.commit);
  expect(fs.readlinkSync(path.join(source.folder, 'config.json'))).toMatch(/^\.\.\/\.\.\/blobs\/[0-9a-f]{40}$/);
  expect(hub.requests.filter(({ url }) => url.startsWith('/storage'))).toHaveLength(3);
});

it('works from the cache when offline, and when the hub is down', async () => {
  const { resolve, age } = await setUp();
  await expect(resolve({ HF_HUB_OFFLINE: '1' })).rejects.toThrow('HF_HUB_OFFLINE');
  const source = await resolve();
  age();
  hub.requests.length = 0;
  expect(await resolve({ HF_HUB_OFFLINE: '1' })).toEqual(source);
  expect(hub.requests).toEqual([]);
  hub.close();
  expect(await resolve()).toEqual(source);
});

it('follows the hub to a new commit once its last answer is old', async () => {
  const { resolve, age } = await setUp();
  const first = await resolve();
  hub.commit = 'b'.repeat(40);
  expect(await resolve()).toEqual(first);
  age();
  expect((await resolve()).folder).toContain(hub.commit);
});

it('sends HF_TOKEN to the hub, and not to its storage', async () => {
  const { resolve, expectWhole } = await setUp();
  hub.token = 'secret';
  await expect(resolve()).rejects.toThrow('set HF_TOKEN');
  expectWhole(await resolve({ HF_TOKEN: 'secret' }));
  expect(
    hub.requests.filter(({ url }) => url.startsWith('/storage')).map(({ authorization }) => authorization),
  ).toEqual([undefined]);
});

it('resumes a cut-off download, and never shows half a file', async () => {
  const { resolve, root, expectWhole } = await setUp();
  hub.cutAfter = 5000;
  await expect(resolve({ HF_HUB_DOWNLOAD_TIMEOUT: '1' })).rejects.toThrow(
    /model.safetensors was cut off at 5000 of \d+ bytes/,
  );
  expect(fs.readdirSync(path.join(root, 'snapshots', hub.commit))).not.toContain('model.safetensors');
  hub.cutAfter = Infinity;
  expectWhole(await resolve());
  expect(hub.requests.at(-1).range).toBe('bytes=5000-');
});

it('discards a download that does not match its checksum', async () => {
  const { resolve, expectWhole } = await setUp();
  hub.corrupt = true;
  await expect(resolve()).rejects.toThrow('checksum');
  hub.corrupt = false;
  expectWhole(await resolve());
});

it('refuses an unsupported model before fetching its weights, and a name that is no model', async () => {
  const { resolve } = await setUp(tiny('gpt2', { model_type: 'mamba' }));
  await expect(resolve()).rejects.toThrow('"mamba" is not supported');
  expect(hub.requests.some(({ url }) => url.includes('safetensors'))).toBe(false);
  await expect(resolve({}, 'acme/other')).rejects.toThrow('acme/other was not found');
  await expect(resolve({}, '../no/such folder')).rejects.toThrow('neither a folder nor a hub id');
});

it('fetches a published speculator, which has no tokenizer and no model family', async () => {
  hub = await mockHub(storedSpeculator('speculators-llama'));
  const settings = hubSettings({ HF_ENDPOINT: hub.endpoint, HF_HOME: scratch() });
  const search = { target: { source: sourceOf(tiny('llama')) }, hub: settings, reporter: SILENT };
  expect(fs.readdirSync((await findSpeculator('acme/model', search)).folder)).toEqual([
    'config.json',
    'model.safetensors',
  ]);
});
