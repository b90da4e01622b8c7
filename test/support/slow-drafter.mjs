// A drafter module, as a user would write one. It makes a tiny model's request last long enough to interrupt.
import { setTimeout as sleep } from 'node:timers/promises';

export default ({ vocabSize }) => ({
  name: 'slow',
  async expand(expansions) {
    await sleep(20);
    return expansions.map(({ paths }) => paths.map(() => [{ token: vocabSize - 1, chance: 0.5 }]));
  },
});
