import { invalid } from '../errors.js';
import { TRAIN_OPTIONS } from '../training/options.js';
import { defineCommand } from './command.js';
import { PROMPT_OPTIONS, readPrompts } from './prompt-file.js';
import { say, TERMINAL } from './terminal.js';
import { readTexts, TEXTS } from './text-files.js';

export const train = defineCommand({
  name: 'train',
  title: 'outrider train',
  summary: 'Train a drafter, or early-exit adapters, for a model',
  options: { ...TRAIN_OPTIONS, ...PROMPT_OPTIONS, texts: TEXTS },
  async run(options) {
    const { drafter, tli, chat, model } = options;
    if (tli > 0 && drafter !== 'moa') throw invalid('--tli is for --drafter moa');
    const prompts = options.prompts === undefined ? [] : readPrompts(options.prompts, chat).map(({ input }) => input);
    const { trainSpeculator } = await import('../training/train.js');
    const out = await trainSpeculator(options, { prompts, texts: readTexts(options.texts), chat }, TERMINAL);
    say(`Wrote ${out}.${drafter === 'exit' ? '' : ` Use it with --model ${model} --draft ${out}+reader`}`);
  },
});
