import { CONFIDENCE, toleranceOf } from '../../decoding/acceptance/shift-bound.js';
import { CALIBRATION_FORMAT, CALIBRATION_TOKENS, cachedCalibration } from '../../model/arc/calibration-file.js';
import { Checkpoint } from '../../model/checkpoint/checkpoint.js';
import { checkOutputFile } from '../../model/versioned-json.js';
import { inGroup } from '../../options/groups.js';
import { option, text, whole } from '../../options/option.js';
import { defineCommand } from '../command.js';
import { PROMPT_OPTIONS } from '../files/prompt-file.js';
import { openingsFrom, planRunner, RUNNER_OPTIONS, withRunner } from '../own-runner.js';
import { say } from '../terminal.js';

const percent = (share: number) => `${(100 * share).toFixed(0)}%`;

export const calibrate = defineCommand({
  name: 'calibrate',
  title: 'outrider calibrate',
  summary: "Measure the constants that --accept arc needs, on the model's own text",
  examples: [
    ['Calibrate GPT-2, and keep the result in the cache', 'outrider calibrate'],
    ['Calibrate on answers to your own prompts', 'outrider calibrate --prompts prompts.jsonl --out gpt2.json'],
  ],
  options: {
    ...RUNNER_OPTIONS,
    ...PROMPT_OPTIONS,
    ...inGroup('Sampling', {
      maxTokens: option(whole(1, 1024), 'How many tokens to generate after each prompt', CALIBRATION_TOKENS),
    }),
    ...inGroup('Input and output', {
      out: option(
        text('FILE'),
        'The calibration to write. The default is the one in the cache, which --accept arc uses',
      ),
    }),
  },
  async run(options) {
    const { out, maxTokens } = options;
    if (out !== undefined) checkOutputFile(out, CALIBRATION_FORMAT);
    const spec = await planRunner(options);
    const { prompts } = openingsFrom(options, spec);
    const checkpoint = new Checkpoint(spec.source);
    const file = out ?? cachedCalibration(spec.cacheDir, checkpoint);
    const { calibrate: measure } = await import('../../runtime/arc-calibration.js');
    const { constants, pairs, coverage } = await withRunner(spec, ({ runner: { model } }) => {
      say(`Writing ${maxTokens} tokens after each prompt, and putting others in their place…`);
      return measure(file, { model, checkpoint }, prompts, maxTokens);
    });
    checkpoint.close();
    const held = coverage === undefined ? '' : `, and it holds for ${percent(coverage)} of others`;
    say(`The bound is fitted to hold for ${percent(CONFIDENCE)} of ${pairs} substitutions${held}`);
    const cut =
      constants.quantile > Math.LN2 ? `, cut from ${constants.quantile.toFixed(3)} since no shift is over ln 2` : '';
    say(`The tolerance is ${toleranceOf(constants).toFixed(3)}${cut}`);
    say(`Wrote ${file}. Use it with --accept arc${out === undefined ? '' : ` --calibration ${out}`}`);
  },
});
