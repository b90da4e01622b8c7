import path from 'node:path';
import { expect, it } from 'vitest';
import { writeAtomically } from '../../src/model/files.js';
import { coresInQuota } from '../../src/services/environment.js';
import { scratch } from '../support/checkpoints.js';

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
