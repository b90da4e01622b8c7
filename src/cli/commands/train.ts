import { invalid } from '../../errors.js';
import { alignsBeams, growsTrees, TRAIN_OPTIONS } from '../../training/options.js';
import { defineCommand } from '../command.js';
import { PROMPT_OPTIONS, readPrompts } from '../files/prompt-file.js';
import { readTexts, TEXT_OPTIONS } from '../files/text-files.js';
import { say, TERMINAL } from '../terminal.js';

export const train = defineCommand({
  name: 'train',
  title: 'outrider train',
  summary: 'Train a drafter, or early-exit adapters, for a model',
  examples: [
    ['Train an EAGLE drafter for GPT-2, for half an hour', 'outrider train --out my-eagle'],
    [
      'Train one for a chat model, on answers to your own prompts',
      'outrider train --model HuggingFaceTB/SmolLM2-360M-Instruct --chat --prompts prompts.jsonl --minutes 120',
    ],
    ['Turn an EAGLE drafter into a block drafter', 'outrider train --drafter block --from my-eagle --out my-block'],
  ],
  options: { ...TRAIN_OPTIONS, ...PROMPT_OPTIONS, ...TEXT_OPTIONS },
  everyday: ['model', 'drafter', 'out', 'from', 'minutes', 'prompts', 'texts', 'chat', 'device', 'diskGb'],
  async run(options, { onCommandLine }) {
    const { drafter, tli, chat, model } = options;
    if (tli > 0 && drafter !== 'moa') throw invalid('--tli is for --drafter moa');
    if (options.width !== undefined && drafter !== 'moa') throw invalid('--width is for --drafter moa');
    if (options.sampler === 'pytorch' && onCommandLine('precision'))
      throw invalid('--precision is for the native sampler, and --sampler pytorch reads weights in f32');
    if (drafter !== 'spd' && ['tracks', 'streams'].some(onCommandLine))
      throw invalid('--tracks and --streams are for --drafter spd');
    if (drafter !== 'block' && ['blockSize', 'blockLoss'].some(onCommandLine))
      throw invalid('--block-size and --block-loss are for --drafter block');
    if (!alignsBeams(options.objective) && ['beams', 'alignment'].some(onCommandLine))
      throw invalid('--beams and --alignment are for --objective atspeed-s and atspeed-r');
    if (options.objective !== 'distil' && drafter === 'exit') throw invalid('--drafter exit takes no --objective');
    if (growsTrees(options.objective) && (drafter !== 'eagle' || options.from === undefined))
      throw invalid(`--objective ${options.objective} fine-tunes an eagle, so it needs --drafter eagle and --from`);
    const prompts = options.prompts === undefined ? [] : readPrompts(options.prompts, chat).map(({ input }) => input);
    const { trainSpeculator } = await import('../../training/train.js');
    const out = await trainSpeculator(options, { prompts, texts: readTexts(options.texts), chat }, TERMINAL);
    const use = { exit: `--schedule mirror --exit-adapter ${out}`, spd: `--draft ${out}` }[drafter as string];
    say(`Wrote ${out}. Use it with --model ${model} ${use ?? `--draft ${out}+reader`}`);
  },
});
