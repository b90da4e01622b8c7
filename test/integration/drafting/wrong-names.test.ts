import fs from 'node:fs';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { findNamedPair } from '../../../src/drafting/setup/find-trained.js';
import { planStack, withSpeculators } from '../../../src/launch/stack-plan.js';
import { SILENT } from '../../../src/model/settings.js';
import { hubSettings } from '../../../src/services/process/environment.js';
import { startingPoint } from '../../../src/training/starting-point.js';
import { scratch, sourceOf, specOf, tiny } from '../../support/checkpoints.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = tiny('gpt2');
const eagle = storedSpeculator('eagle-gpt2');
const search = {
  target: specOf(model),
  hub: hubSettings({ HF_HOME: scratch(), HF_HUB_OFFLINE: '1' }),
  reporter: SILENT,
};
const plan = (options) => planStack({ model, draft: 'none', ...options }, 1, SILENT);

/** What each flag that needs something trained does with its value. */
const TRAINED = {
  '--eagle': (name) => findNamedPair({ eagle: name, block: storedSpeculator('block-gpt2') }, search),
  '--block': (name) => findNamedPair({ eagle, block: name }, search),
  '--speculator': (name) => withSpeculators(search.target, [name], SILENT),
  '--exit-adapter': (name) => plan({ schedule: 'mirror', exitAdapter: name }),
  '--from': async (from) => startingPoint({ from, drafter: 'eagle' }, { source: sourceOf(model), identity: '' }),
};
const ALL = {
  ...TRAINED,
  '--draft': (draft) => plan({ draft }),
  '--draft with +reader': (draft) => plan({ draft: `${draft}+reader` }),
  '--model': (name) => plan({ model: name }),
};

describe.each([[['unfinished/job.json']], [['unfinished/job.json', 'model.safetensors']]])(
  'a folder with %j',
  (files) => {
    const folder = scratch();
    fs.mkdirSync(path.join(folder, 'unfinished'));
    for (const file of files) fs.writeFileSync(path.join(folder, file), '');

    it.each(Object.keys(ALL))('is called an unfinished run by %s', async (flag) => {
      await expect(ALL[flag](folder)).rejects.toThrow(/unfinished training run.*same outrider train command again/);
    });
  },
);

describe.each(Object.keys(TRAINED))('%s', (flag) => {
  it.each([
    ['ngram', /ngram is a built-in choice for --draft, with no trained weights; .*folder/],
    ['eagle+reader', /combines drafters, which only --draft can do; .*folder/],
    ['mine.js', /is a drafter module.*folder/],
  ])('says what %s is, and what to give', async (name, message) => {
    await expect(TRAINED[flag](name)).rejects.toThrow(message);
  });
});

it.each([
  ['--model', eagle, /cannot run alone; give its target as --model, and this as --draft/],
  ['--block', model, /is not a speculator.*outrider train --drafter block/],
  ['--exit-adapter', 'eagle', /eagle is a drafter, not an adapter/],
])('says what %s takes when it is given another kind', async (flag, name, message) => {
  await expect(ALL[flag](name)).rejects.toThrow(message);
});
