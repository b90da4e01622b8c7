// usage: run-cases.mjs ADDON SEEDS
// Runs the kernels' cases on every instruction set that the addon offers, on one thread and on three, and then calls
// the kernels with spoilt arguments. It prints a digest of each case's results, and how the spoilt calls ended.
import { createHash } from 'node:crypto';
import { loadAddon } from '../../dist/runtime/native/addon.js';
import { CASES, randomSource } from './kernel-cases.mjs';

const addon = loadAddon(process.argv[2]);
const seeds = Number(process.argv[3]);

function digestsOf(kernels) {
  const digests = Object.entries(CASES).map(([name, run]) => {
    const hash = createHash('sha256');
    for (let seed = 0; seed < seeds; seed++) {
      try {
        for (const values of run(kernels, randomSource(seed))) hash.update(values);
      } catch (error) {
        throw new Error(`${name} failed with seed ${seed}`, { cause: error });
      }
    }
    return [name, hash.digest('hex').slice(0, 16)];
  });
  return Object.fromEntries(digests);
}

const ODD_NUMBERS = [
  -1,
  0,
  0.5,
  31,
  32,
  33,
  4097,
  2 ** 28,
  2 ** 31 - 1,
  -(2 ** 31),
  2 ** 32,
  2 ** 53,
  Number.NaN,
  Infinity,
];

function spoilt(value, random) {
  if (random.next() < 0.1)
    return random.pick([undefined, null, 'text', {}, [1, 2], new Int16Array(8), new Float32Array(0)]);
  if (!ArrayBuffer.isView(value)) return random.pick([value + 1, value - 1, 2 * value, random.pick(ODD_NUMBERS)]);
  const resized = new value.constructor(
    random.pick([0, 1, value.length >> 1, Math.max(0, value.length - 1), value.length + 1, 2 * value.length]),
  );
  resized.set(value.subarray(0, resized.length));
  if (random.next() < 0.5 || value.length === 0) return resized;
  return value.with(random.int(0, value.length - 1), random.pick(ODD_NUMBERS));
}

/** Before each good call, it makes the same call with one argument spoilt. That may throw or return, but not crash. */
function spoilEveryCall(kernels) {
  const random = randomSource(1);
  const endings = { threw: 0, returned: 0 };
  const spoiling = Object.entries(kernels).map(([name, kernel]) => [
    name,
    (...args) => {
      // A spoilt call that is still valid may write to a page, so the case's own checks mean nothing from here on.
      for (let turn = 0; turn < 12 && name !== 'allocate' && name !== 'release'; turn++) {
        const at = random.int(0, args.length - 1);
        try {
          kernel(...args.map((value, index) => (index === at ? spoilt(value, random) : (value?.slice?.() ?? value))));
          endings.returned++;
        } catch (error) {
          if (!(error instanceof RangeError || error instanceof TypeError)) throw error;
          endings.threw++;
        }
      }
      return kernel(...args);
    },
  ]);
  for (const run of Object.values(CASES)) {
    for (let seed = 0; seed < seeds; seed++) {
      try {
        run(Object.fromEntries(spoiling), randomSource(seed));
      } catch (error) {
        if (error.code !== 'ERR_ASSERTION') throw error;
      }
    }
  }
  return endings;
}

const sets = addon.instructionSets();
const runs = [...sets.map((set) => [set, 1]), [sets[0], 3]];
const digests = Object.fromEntries(
  runs.map(([set, threads]) => [`${set} on ${threads}`, digestsOf(addon.open(set, threads))]),
);
console.log(JSON.stringify({ digests, spoilt: spoilEveryCall(addon.open(sets[0], 2)) }));
