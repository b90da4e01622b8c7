// A drafter module, as a user would write one. It makes a tiny model's request last long enough to interrupt.
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** While the file that OUTRIDER_TEST_HOLD names exists, a text that has got this far slows to a crawl. */
const HELD_FROM_TOKENS = 8;

const isHeld = ({ sequence }) =>
  sequence.tokens.length - sequence.promptLength >= HELD_FROM_TOKENS &&
  existsSync(process.env.OUTRIDER_TEST_HOLD ?? '');

export default ({ vocabSize }) => ({
  name: 'slow',
  async expand(expansions) {
    await sleep(expansions.some(isHeld) ? 300 : 20);
    return expansions.map(({ paths }) => paths.map(() => [{ token: vocabSize - 1, chance: 0.5 }]));
  },
});
