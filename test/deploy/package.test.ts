// Installs as a user would, outside the checkout and with no flag, where NuGet cannot be reached.
import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { scratch } from '../support/checkpoints.js';
import { launch, ROOT } from '../support/processes.js';
import { freePort } from '../support/redis.js';
import { thoroughly } from '../support/tiers.js';

const ENV = {
  ...Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /^(npm_(?!config_(registry|cache|userconfig))|ONNXRUNTIME)/.test(name))
      .map((name) => [name, undefined]),
  ),
  // Only ONNX Runtime's install script reads this.
  GLOBAL_AGENT_HTTP_PROXY: `http://127.0.0.1:${await freePort()}`,
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
};

const APP = `
import { type Completion, OutriderClient } from 'outrider';
import type { Drafter } from 'outrider/drafting';
import { EdgeClient } from 'outrider/edge';

export const ask = (client: OutriderClient): Promise<Completion> => client.generate({ prompt: 'Hi', maxTokens: 3 });
// @ts-expect-error
export const misspelt = (client: OutriderClient) => client.generate({ prompt: 'Hi', maxToken: 3 });
export const nameOf = (drafter: Drafter): string => drafter.name;
console.log(typeof OutriderClient, typeof EdgeClient.connect);
`;

async function run(cwd, command, ...args) {
  const { code, stdout, stderr } = await launch(command, args, { cwd, env: ENV }).ended;
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

async function packed() {
  const folder = scratch();
  await run(ROOT, 'npm', 'pack', '--pack-destination', folder);
  return path.join(folder, fs.readdirSync(folder)[0]);
}

/** Of the files as they are now, committed or not. */
async function gitUrl() {
  const folder = scratch();
  await run(folder, 'git', 'init');
  await run(ROOT, 'git', '--git-dir', path.join(folder, '.git'), '--work-tree', ROOT, 'add', '--all');
  await run(
    folder,
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.com',
    'commit',
    '--no-gpg-sign',
    '--message',
    'Test',
  );
  return `git+file://${folder}`;
}

// An install from git installs every development dependency and builds from nothing, which takes minutes.
it.each([['npm pack', packed], ...thoroughly(['a git URL', gitUrl])])(
  'drafts with the shipped speculator, and has its types, when installed from %s',
  { timeout: 900_000 },
  async (_, source) => {
    const app = scratch();
    fs.writeFileSync(path.join(app, 'package.json'), '{"type": "module"}');
    await run(app, 'npm', 'install', await source());

    const request = [
      'The capital of France is',
      '--temperature',
      0,
      '--max-tokens',
      10,
      '--draft',
      'eagle',
      '--tree-size',
      4,
    ];
    const { text, stats } = JSON.parse(await run(app, 'node_modules/.bin/outrider', 'generate', ...request, '--json'));
    expect([text, stats.accepted > 0]).toEqual([' the capital of the French Republic, and the capital', true]);

    fs.writeFileSync(path.join(app, 'app.ts'), APP);
    await run(
      app,
      path.join(ROOT, 'node_modules/.bin/tsc'),
      '--strict',
      '--skipDefaultLibCheck',
      '--module',
      'nodenext',
      'app.ts',
    );
    expect(await run(app, process.execPath, 'app.js')).toBe('function function\n');
  },
);
