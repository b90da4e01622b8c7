import path from 'node:path';
import { expect, it } from 'vitest';
import { writeAtomically } from '../../../src/model/files.js';
import { coresInQuota, hubSettings } from '../../../src/services/process/environment.js';
import { scratch } from '../../support/checkpoints.js';

const version1 = (quota) => ({ 'cpu/cpu.cfs_quota_us': quota, 'cpu/cpu.cfs_period_us': '100000' });

it.each([
  ['0::/', { 'cpu.max': 'max 100000' }, Infinity],
  ['0::/', { 'cpu.max': '250000 100000' }, 2],
  ['0::/', { 'cpu.max': '50000 100000' }, 1],
  ['0::/', {}, Infinity],
  ['0::/pod/app', { 'pod/cpu.max': '300000 100000', 'pod/app/cpu.max': '800000 100000' }, 3],
  ['0::/pod/app', { 'other/cpu.max': '100000 100000', 'pod/app/cpu.max': '800000 100000' }, 8],
  ['5:memory:/docker/a\n4:cpu,cpuacct:/docker/a', version1('400000'), 4],
  ['4:cpu,cpuacct:/', version1('-1'), Infinity],
])('gives a process in %j under %j a quota of %d cores', (membership, files, cores) => {
  const root = scratch();
  for (const [name, text] of Object.entries(files)) writeAtomically(path.join(root, name), `${text}\n`);
  expect(coresInQuota(root, membership)).toBe(cores);
});

it.each([
  [{ HF_HOME: '~/hf' }, { cacheDir: '/home/ada/hf/hub' }],
  [{ HF_HOME: '~ada/hf', USER: 'ada' }, { cacheDir: '/home/ada/hf/hub' }],
  [{ HF_HOME: `$DATA/\${NAME}s/$UNSET`, DATA: '/data', NAME: 'model' }, { cacheDir: '/data/models/$UNSET/hub' }],
  [{ XDG_CACHE_HOME: '~/cache' }, { cacheDir: '/home/ada/cache/huggingface/hub' }],
  [{ HF_HUB_CACHE: '~', HUGGINGFACE_HUB_CACHE: '/old' }, { cacheDir: '/home/ada' }],
  [{ HUGGINGFACE_HUB_CACHE: '$HOME/a~b' }, { cacheDir: '/home/ada/a~b' }],
  [{ HF_TOKEN: '', HUGGING_FACE_HUB_TOKEN: ' old\r\n' }, { token: 'old' }],
  [{ HF_TOKEN: 'new', HUGGING_FACE_HUB_TOKEN: 'old' }, { token: 'new' }],
  [{ HF_TOKEN: 'new', HF_HUB_DISABLE_IMPLICIT_TOKEN: 'yes' }, { token: undefined }],
  [{ HF_HUB_OFFLINE: '', TRANSFORMERS_OFFLINE: 'ON' }, { offline: true }],
  [{ HF_HUB_OFFLINE: '0', TRANSFORMERS_OFFLINE: '1' }, { offline: false }],
  [
    { HF_HUB_ETAG_TIMEOUT: '3', HF_HUB_DOWNLOAD_TIMEOUT: '-1' },
    { metadataTimeoutMs: 3000, timeoutMs: 30_000 },
  ],
  [{ HF_HUB_DISABLE_PROGRESS_BARS: 'true' }, { showsProgress: false }],
])('reads %j as huggingface_hub does', (env, settings) => {
  expect(hubSettings({ HOME: '/home/ada', HF_TOKEN_PATH: '~/none', ...env })).toMatchObject(settings);
});

it.each([{ HF_HOME: '~/hf' }, { HF_TOKEN_PATH: '$HOME/hf/token' }])('finds the token file with %j', (env) => {
  const home = scratch();
  writeAtomically(path.join(home, 'hf', 'token'), 'stored\n');
  expect(hubSettings({ HOME: home, ...env }).token).toBe('stored');
});
