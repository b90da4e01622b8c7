// Seeded ways to spoil a good file or message, for the fuzz tests.
import fc from 'fast-check';
import { THOROUGH } from './tiers.js';

export const RUNS = THOROUGH ? 3000 : 100;

/** Values as JSON text, since some cannot be serialised: a reader must not loop, allocate or recurse by them. */
const AWKWARD = [
  ...['null', 'true', '0', '-1', '0.5', '1', '3', '4096', '1e9', '4294967296', '9007199254740991', '1e999'],
  ...['""', '"x"', '"../x"', '"constructor"', '[]', '[0]', '[1e15,0]', '[1e9,1e9]', '[null]', '{}'],
  ...['{"toString":1}', '[{"toString":1}]', `${'['.repeat(20_000)}${']'.repeat(20_000)}`],
];

/** Every place in a JSON value, as its container and key. Of a long list it takes the start. */
function placesIn(value) {
  if (typeof value !== 'object' || value === null) return [];
  const keys = Array.isArray(value) ? Object.keys(value).slice(0, 2) : Object.keys(value);
  return keys.flatMap((key) => [[value, key], ...placesIn(value[key])]);
}

/** The JSON with one value replaced or removed. */
function editedJson(bytes) {
  const count = placesIn(JSON.parse(bytes)).length;
  const edit = fc.tuple(fc.nat(count - 1), fc.constantFrom(undefined, ...AWKWARD));
  return fc.noBias(edit).map(([place, text]) => {
    const root = JSON.parse(bytes);
    const [container, key] = placesIn(root)[place];
    container[key] = text && '<edit>';
    return Buffer.from(JSON.stringify(root).replace('"<edit>"', text));
  });
}

/** The bytes with a stretch among the first `within` overwritten, replaced, or cut off with all that follows. */
export function editedBytes(bytes, within = bytes.length) {
  const noise = fc.oneof(fc.uint8Array({ maxLength: 8 }), fc.stringMatching(/^[",;\t\n[\]{}0-9]{1,4}$/));
  const edit = fc.tuple(fc.nat(within), noise, fc.constantFrom('overwrite', 'insert', 'cut'));
  return edit.map(([at, added, how]) => {
    const rest = { overwrite: at + added.length, insert: at, cut: bytes.length }[how];
    return Buffer.concat([bytes.subarray(0, at), Buffer.from(added), bytes.subarray(rest)]);
  });
}

export const jsonMutations = (bytes) => fc.oneof({ arbitrary: editedJson(bytes), weight: 4 }, editedBytes(bytes));

/** As `editedBytes`, and also with a few bytes changed a little, which more often leaves a binary message readable. */
export function binaryMutations(bytes) {
  const change = fc.tuple(fc.noBias(fc.nat(bytes.length - 1)), fc.constantFrom(1, 2, 4, 8, 16, 64, 128, 255));
  const flipped = fc.array(change, { minLength: 1, maxLength: 3 }).map((changes) => {
    const copy = Buffer.from(bytes);
    for (const [at, bits] of changes) copy[at] ^= bits;
    return copy;
  });
  return fc.oneof({ arbitrary: flipped, weight: 3 }, editedBytes(bytes));
}
