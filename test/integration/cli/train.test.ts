// What `outrider train` does before it needs Python. Training itself is in test/training.

import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import { narrowWidthFor } from '../../../src/training/job.js';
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
    [['--width', 16], /--width is for --drafter moa/],
    [['--drafter', 'moa', '--width', 9], /--width must be a multiple of the target's head size, 16, up to 32, not 9/],
    [['--drafter', 'moa', '--width', 16, '--tli', 1], /so it needs the target's --width, 32/],
    [['--sampler', 'pytorch', '--precision', 'q4'], /--precision is for the native sampler/],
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

  it('narrows a moa drafter for a wide target, unless it runs a layer of the target or starts from a wide one', () => {
    const wide = { hiddenSize: 2048, headSize: 80 };
    const options = { drafter: 'moa', tli: 0, from: 'earlier' };
    expect(narrowWidthFor(options, wide)).toBe(800);
    expect(narrowWidthFor(options, { hiddenSize: 1024, headSize: 64 })).toBeUndefined();
    expect(narrowWidthFor({ ...options, tli: 1 }, wide)).toBeUndefined();
    expect(narrowWidthFor(options, wide, { width: undefined })).toBeUndefined();
    expect(narrowWidthFor(options, wide, { width: 160 })).toBe(160);
    expect(() => narrowWidthFor({ ...options, width: 80 }, wide, { width: 160 })).toThrow('needs --width 160');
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
