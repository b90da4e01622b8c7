import { expect, it } from 'vitest';
import { coresInQuota } from '../../src/services/environment.js';

it.each([
  ['max 100000', Infinity],
  ['250000 100000', 2],
  ['50000 100000', 1],
  ['', Infinity],
])("reads a container's CPU quota of %j as %d cores", (limit, cores) => {
  expect(coresInQuota(limit)).toBe(cores);
});
