import fs from 'node:fs';
import path from 'node:path';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { findSpeculator } from '../../../src/drafting/setup/find-trained.js';
import { resolveModel } from '../../../src/model/checkpoint/resolve.js';
import { SILENT } from '../../../src/model/settings.js';
import { hubSettings } from '../../../src/services/process/environment.js';
import { loadModel, scratch, sourceOf, tiny } from '../../support/checkpoints.js';
import { flipByte, fullDisk, leaveFree, listener } from '../../support/faults.js';
import { mockHub } from '../../support/mock-hub.js';
import { storedSpeculator } from '../../support/speculators.js';

let hub;
afterEach(() => {
  hub.close();
  vi.restoreAllMocks();
});

async function setUp(folder = tiny('gpt2')) {
  hub = await mockHub(folder);
  const home = scratch();
  const root = path.join(home, 'hub', 'models--acme--model');
  const waits = [];
  const sleep = async (ms) => void waits.push(ms);
  const reporter = listener();
  const resolve = (env = {}, id = 'acme/model') =>
    resolveModel(id, { ...hubSettings({ HF_ENDPOINT: hub.endpoint, HF_HOME: home, ...env }), sleep }, reporter);
  const age = () => fs.utimesSync(path.join(root, 'refs', 'main'), 1, 1);
  const expectWhole = (source) => {
    for (const name of fs.readdirSync(folder)) {
      expect(
        fs.readFileSync(path.join(source.folder, name)).equals(fs.readFileSync(path.join(folder, name))),
        name,
      ).toBe(true);
    }
  };
  return { resolve, root, age, expectWhole, waits, said: reporter.said };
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

it('keeps plain files in the snapshot with HF_HUB_DISABLE_SYMLINKS', async () => {
  const { resolve, expectWhole } = await setUp();
  const source = await resolve({ HF_HUB_DISABLE_SYMLINKS: '1' });
  expectWhole(source);
  expect(fs.lstatSync(path.join(source.folder, 'model.safetensors')).isFile()).toBe(true);
});

describe.each([/HEAD .*main\/config/, /HEAD .*safetensors/, /GET .*\/config/, /GET \/storage/])(
  'when %s fails',
  (step) => {
    const date = 'Wed, 21 Oct 2015 07:28:00 GMT';

    it.each([
      [429, { 'retry-after': '7' }, [7000, 7000, 7000]],
      [503, { date, 'retry-after': date.replace(':00 ', ':30 ') }, [30_000, 30_000, 30_000]],
      [429, { ratelimit: '"resolvers";r=0;t=55' }, [55_000, 55_000, 55_000]],
      [429, { 'retry-after': 'soon' }, [250, 500, 1000]],
      [500, {}, [250, 500, 1000]],
      ['reset', {}, [250, 500, 1000]],
    ])('with %s and %j, waits %j and goes on', async (status, headers, expected) => {
      const { resolve, waits, expectWhole } = await setUp();
      hub.fail(step, 3, status, headers);
      expectWhole(await resolve());
      expect(waits).toEqual(expected);
    });

    it.each([
      [502, {}, /HTTP 502/, 5],
      [429, { 'retry-after': '86400' }, /HTTP 429, and it asks for a wait of 86400 s/, 0],
      [403, {}, /set HF_TOKEN/, 0],
    ])('for good with %s and %j, gives up and says why', async (status, headers, message, count) => {
      const { resolve, waits } = await setUp();
      hub.fail(step, Infinity, status, headers);
      await expect(resolve()).rejects.toThrow(message);
      expect(waits).toHaveLength(count);
    });
  },
);

describe('a download that is cut again and again', () => {
  it('ends whole as long as it advances', async () => {
    const folder = tiny('gpt2');
    const { resolve, waits, expectWhole } = await setUp(folder);
    hub.bytesPerTry = Math.ceil(fs.statSync(path.join(folder, 'model.safetensors')).size / 8);
    expectWhole(await resolve());
    expect(hub.requests.filter(({ range, url }) => range && url.startsWith('/storage')).length).toBeGreaterThan(6);
    expect(waits).toEqual([]);
  });

  it('is given up if the server sends the same start each time', async () => {
    const { resolve } = await setUp();
    Object.assign(hub, { bytesPerTry: 5000, honoursRange: false });
    await expect(resolve()).rejects.toThrow('cut off at 5000 of');
  });
});

describe('a file that the hub does not have', () => {
  it('is noted for good when the hub names the commit', async () => {
    const { resolve, root } = await setUp();
    await resolve();
    expect(fs.readdirSync(path.join(root, '.no_exist', hub.commit))).toContain('chat_template.jinja');
    hub.requests.length = 0;
    await resolve();
    expect(hub.requests).toEqual([]);
  });

  it.each([{}, { 'x-error-code': 'EntryNotFound' }, { 'x-repo-commit': 'a'.repeat(40) }])(
    'is asked for again after a 404 with %j',
    async (headers) => {
      const { resolve, root, expectWhole } = await setUp();
      hub.fail(/generation_config/, 1, 404, headers);
      await resolve();
      expect(fs.readdirSync(path.join(root, '.no_exist', hub.commit))).not.toContain('generation_config.json');
      expectWhole(await resolve());
    },
  );

  it('does not stop a cached model when the hub that sent bare 404s has gone', async () => {
    const { resolve } = await setUp();
    hub.fail(/chat_template/, Infinity, 404);
    const source = await resolve();
    hub.close();
    expect(await resolve()).toEqual(source);
  });

  it('is fetched despite a wrong note, if the model cannot do without it', async () => {
    const { resolve, root, expectWhole } = await setUp();
    fs.rmSync(path.join((await resolve()).folder, 'tokenizer.json'));
    fs.writeFileSync(path.join(root, '.no_exist', hub.commit, 'tokenizer.json'), '');
    expectWhole(await resolve());
  });
});

it.each(['config.json', 'tokenizer.json', 'model-00002-of-00003.safetensors'])(
  "gives the hub's own failure when the cached snapshot lacks %s",
  async (name) => {
    const { resolve, age, expectWhole } = await setUp(tiny('qwen2'));
    const source = await resolve();
    hub.token = 'secret';
    age();
    expect(await resolve()).toEqual(source);
    fs.rmSync(path.join(source.folder, name));
    await expect(resolve()).rejects.toThrow(`set HF_TOKEN if it is private or gated (${name} is missing`);
    await expect(resolve({ HF_HUB_OFFLINE: '1' })).rejects.toThrow(/is missing from .*, and HF_HUB_OFFLINE is set/);
    hub.fail(/HEAD/, 3, 503);
    expectWhole(await resolve({ HUGGING_FACE_HUB_TOKEN: 'secret' }));
  },
);

it('fetches damaged weights again, and never converts them', async () => {
  const { resolve, said, expectWhole } = await setUp();
  const { folder } = await resolve();
  flipByte(path.join(folder, 'model.safetensors'), -8);
  await expect(loadModel(folder)).rejects.toThrow(/does not match its SHA-256; delete .*blobs/);
  await expect(resolve({ HF_HUB_OFFLINE: '1' })).rejects.toThrow('model.safetensors is damaged');
  expectWhole(await resolve());
  expect(said).toEqual([expect.stringMatching(/blobs.* is damaged.*Downloading acme\/model\/model.safetensors again/)]);
});

describe('a full disk', () => {
  it('is found before the first shard is downloaded', async () => {
    const folder = tiny('qwen2');
    const { resolve } = await setUp(folder);
    const shards = fs.readdirSync(folder).filter((name) => name.endsWith('.safetensors'));
    leaveFree(shards.reduce((sum, name) => sum + fs.statSync(path.join(folder, name)).size, -1));
    await expect(resolve()).rejects.toThrow(/downloading acme\/model needs \d+ kB of disk space in \/.*hub, .*HF_HOME/);
    expect(hub.requests.filter(({ url }) => url.startsWith('/storage'))).toEqual([]);
  });

  it('is named with the path if it fills during a download, which is not tried again', async () => {
    const { resolve, waits } = await setUp();
    vi.spyOn(fs.promises, 'open').mockResolvedValue({ appendFile: async () => fullDisk(), close: async () => {} });
    await expect(resolve()).rejects.toThrow(/cannot write \/.*blobs.*: the disk is full.*HF_HOME/);
    expect(waits).toEqual([]);
  });
});
