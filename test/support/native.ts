// Runs the scripts in test/native/, each in a process of its own.
import { expect } from 'vitest';
import { FAMILIES, scratch, tiny } from './checkpoints.js';
import { launch } from './processes.js';

/** `node` is the command that runs Node.js. The other options are those of `launch`. */
async function script(name, args, { node = [process.execPath], ...options } = {}) {
  const { code, stdout, stderr } = await launch(node[0], [...node.slice(1), `test/native/${name}`, ...args], options)
    .ended;
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

export const runCases = (addon, seeds, options) => script('run-cases.mjs', [addon, seeds], options);

/** Each run converts the models afresh. */
export const generateWith = (jobs, { threads = 1, ...options } = {}) =>
  script('generate.mjs', [scratch(), threads, ...jobs], options);

/** Every family, each in the precisions given, for a text of this many tokens. */
export const tinyJobs = (precisions, tokens = 40) =>
  FAMILIES.map((family) => tiny(family)).flatMap((folder) =>
    precisions.map((precision) => `${folder}:${precision}:${tokens}`),
  );

export function expectSameBits(digests, expected) {
  expect(Object.keys(expected), 'the cases').not.toHaveLength(0);
  expect(Object.keys(digests).length, 'the runs to compare').toBeGreaterThan(1);
  for (const [run, own] of Object.entries(digests)) expect(own, run).toEqual(expected);
}
