import fs from 'node:fs';
import { isCorpus, writeCorpus } from '../drafting/corpus.js';
import { invalid } from '../errors.js';
import { resolveModel } from '../model/checkpoint/resolve.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import { hubSettings } from '../services/environment.js';
import { option, text } from '../services/options/option.js';
import { STACK_OPTIONS } from '../services/options/stack.js';
import { defineCommand } from './command.js';
import { say, TERMINAL } from './terminal.js';
import { readTexts, TEXTS } from './text-files.js';

export const corpusBuild = defineCommand({
  name: 'corpus build',
  title: 'outrider corpus build',
  summary: 'Index texts for n-gram lookup and READER to draft from',
  options: { model: STACK_OPTIONS.model, texts: TEXTS, out: option(text('FILE'), 'The corpus to write') },
  async run({ model, texts: files, out }) {
    if (files.length === 0 || out === undefined) throw invalid('corpus build needs --texts FILE and --out FILE');
    if (fs.existsSync(out) && !(fs.statSync(out).isFile() && isCorpus(out)))
      throw invalid(`${out} exists and is not a corpus; give another --out`);
    const texts = readTexts(files);
    const source = await resolveModel(model, hubSettings(), TERMINAL, { weights: false });
    const tokens = writeCorpus(out, texts, source, new Tokenizer(source));
    say(`Indexed ${tokens} tokens. Draft from them with --corpus ${out}`);
  },
});
