// Grammars of JSON strings of a given length. They are shaped for the library, which works out beforehand, for each
// place in a rule, which tokens fit within that rule. That takes about 20 ms for each place that accepts any character,
// and a token that may run past the rule's end is tried again at every step, which is a hundred times as slow.
import { type LengthRange, PLAIN_IN_JSON } from './regex.js';
import { type Rules, repeat } from './rules.js';

const QUOTE = '"\\""';
const HEX = '[0-9A-Fa-f]';
/** Half of a surrogate pair is valid JSON, but many parsers refuse it. */
const CODE_UNITS = `[0-9A-Ca-cEFef] ${HEX}{3} | [Dd] [0-7] ${HEX}{2} | [Dd] [89ABab] ${HEX}{2} "\\\\u" [Dd] [C-Fc-f] ${HEX}{2}`;

/** Up to this many characters are counted one by one. Longer strings start with whole blocks. */
const COUNTED = 24;
const BLOCK = 8;
/** A string is never given room for more characters than this beyond its least length, whatever the schema allows. */
const MAX_ROOM = 1_000_000;

/** One character, plain or escaped, and then the rest. */
function characterThen(rules: Rules, rest: string): string {
  const afterBackslash = rules.named('escape', () => `["\\\\/bfnrt] | "u" (${CODE_UNITS})`);
  return `${PLAIN_IN_JSON} ${rest} | "\\\\" ${afterBackslash} ${rest}`;
}

/** Exactly `count` characters, and then the rest. `hint` is added to each rule. */
function exactly(rules: Rules, count: number, rest: string, hint = ''): string {
  if (count === 0) return rest;
  return rules.define(characterThen(rules, exactly(rules, count - 1, rest, hint)) + hint);
}

/** Up to `count` characters, and the closing quote. */
function upTo(rules: Rules, count: number): string {
  if (count === Infinity) return rules.named('open string', (self) => `${QUOTE} | ${characterThen(rules, self)}`);
  if (count <= COUNTED)
    return rules.define(count === 0 ? QUOTE : `${QUOTE} | ${characterThen(rules, upTo(rules, count - 1))}`);
  // At each place in a block, the string may also be read as having begun its counted end, with 16 or more characters
  // left, and that reading allows every token of that length. So the blocks need allow none that runs past their end,
  // and a lookahead that nothing meets tells the library so.
  const block = (size: number) => exactly(rules, size, '""', ' (="\\u0001")');
  const beyond = Math.min(count, MAX_ROOM) - COUNTED;
  const blocks = repeat(block(BLOCK), 0, Math.floor(beyond / BLOCK));
  const odd = beyond % BLOCK > 0 ? `${block(beyond % BLOCK)}?` : '';
  return rules.define(`${blocks} ${odd} ${upTo(rules, COUNTED)}`);
}

/** A string with its quotes. */
export function stringOfLength(rules: Rules, { min, max }: LengthRange): string {
  const blocks = Math.max(0, Math.ceil((min - COUNTED) / BLOCK));
  const start = blocks > 0 ? repeat(exactly(rules, BLOCK, '""'), blocks, blocks) : '';
  return rules.define(`${QUOTE} ${start} ${exactly(rules, min - blocks * BLOCK, upTo(rules, max - min))}`);
}
