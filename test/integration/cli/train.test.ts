// What `outrider train` does before it needs Python. Training itself is in test/training.

import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import { openingsOf } from '../../../src/training/openings.js';
import { editJson, scratch, sharedTiny, sourceOf, tiny } from '../../support/checkpoints.js';
import { refusalOf } from '../../support/refusal.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = sharedTiny('gpt2');
const eagle = storedSpeculator('eagle-gpt2');

describe('outrider train', () => {
  it.each([
    [['--out', eagle], /is not empty; give another --out/],
    [['--tli', 1], /--tli is for --drafter moa/],
    [['--beams', 5], /are for --objective atspeed-s/],
    [['--objective', 'gto'], /fine-tunes an eagle, so it needs --drafter eagle and --from/],
    [['--objective', 'vsd', '--from', storedSpeculator('block-gpt2')], /an eagle, and --from .* is of the kind block/],
    [['--minutes', 0], /--minutes must be a number over 0/],
    [['--chat'], /has no chat template/],
    [['--venv', eagle], /is not a Python environment/],
  ])('refuses %s before it installs anything', async (flags, message) => {
    expect(await refusalOf(['train', '--model', model, '--out', scratch(), ...flags])).toMatch(message);
  });

  it('says so when there is no Python', async () => {
    const args = ['train', '--model', model, '--out', scratch(), '--venv', path.join(scratch(), 'venv')];
    expect(await refusalOf(args, { env: { PATH: '' }, mayReport: true })).toMatch(
      /training needs Python .*cannot run python3/,
    );
  });

  it("starts its texts from a prompt's end, a text's pieces, or an empty turn of the user's", () => {
    const chatty = tiny('llama');
    editJson(chatty, 'tokenizer_config.json', {
      chat_template: '{% for m in messages %}<{{ m.content }}>{% endfor %}',
    });
    const tokenizer = new Tokenizer(sourceOf(chatty));
    const spelt = (inputs) =>
      openingsOf({ prompts: [], texts: [], ...inputs }, tokenizer, 4).map((tokens) => tokenizer.decode(tokens));
    expect(spelt({ prompts: [{ prompt: 'QXZJK' }], texts: ['QXZJKQ'] })).toEqual(['JK', 'QXZJ', 'KQ']);
    expect(spelt({ chat: true })).toEqual(['<']);
  });
});
