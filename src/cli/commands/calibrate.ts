import { type BoundCoverage, CONFIDENCE, FITS, isClosed, toleranceOf } from '../../decoding/acceptance/shift-bound.js';
import { CALIBRATION_FORMAT, CALIBRATION_TOKENS, cachedCalibration } from '../../model/arc/calibration-file.js';
import { Checkpoint } from '../../model/checkpoint/checkpoint.js';
import { checkOutputFile } from '../../model/versioned-json.js';
import { inGroup } from '../../options/groups.js';
import { oneOf, option, text, whole } from '../../options/option.js';
import { defineCommand } from '../command.js';
import { PROMPT_OPTIONS } from '../files/prompt-file.js';
import { openingsFrom, planRunner, RUNNER_OPTIONS, withRunner } from '../own-runner.js';
import { say } from '../terminal.js';

const percent = (share: number) => `${(100 * share).toFixed(0)}%`;

function describeCoverage({ accepted, held }: BoundCoverage): string {
  if (accepted === 0) return 'accepts none';
  return `accepts ${accepted}, and its bound holds for ${held} of them (${percent(held / accepted)})`;
}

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
    ...inGroup('Research methods', {
      fit: option(
        oneOf(FITS),
        "Which substitutions the bound must hold for, 95% of the time. With accepted, those that the rule would accept; on the models tried, that leaves it only the target's likeliest token. With all, as in the paper, it accepts more, and the bound fails for many of them",
        'accepted',
      ),
    }),
    ...inGroup('Input and output', {
      out: option(
        text('FILE'),
        'The calibration to write. The default is the one in the cache, which --accept arc uses',
      ),
    }),
  },
  async run(options) {
    const { out, maxTokens, fit } = options;
    if (out !== undefined) checkOutputFile(out, CALIBRATION_FORMAT);
    const spec = await planRunner(options);
    const { prompts } = openingsFrom(options, spec);
    const checkpoint = new Checkpoint(spec.source);
    const file = out ?? cachedCalibration(spec.cacheDir, checkpoint);
    const { calibrate: measure } = await import('../../runtime/arc-calibration.js');
    const { constants, pairs, heldOut, coverage } = await withRunner(spec, ({ runner: { model } }) => {
      say(`Writing ${maxTokens} tokens after each prompt, and putting others in their place…`);
      return measure(file, { model, checkpoint }, { prompts, maxTokens, fit });
    });
    checkpoint.close();
    const aim = `${percent(CONFIDENCE)} of ${fit === 'all' ? 'all substitutions' : 'the substitutions that it accepts'}`;
    if (isClosed(constants))
      say(`Measured ${pairs} substitutions. No bound holds for ${aim}, so arc will accept only the likeliest token`);
    else say(`Measured ${pairs} substitutions, and fitted the bound to hold for ${aim}`);
    for (const each of heldOut > 0 ? FITS : [])
      say(`Of ${heldOut} held-out substitutions, --fit ${each} ${describeCoverage(coverage[each])}`);
    const cut =
      constants.quantile > Math.LN2 ? `, cut from ${constants.quantile.toFixed(3)} since no shift is over ln 2` : '';
    say(`The tolerance is ${toleranceOf(constants).toFixed(3)}${cut}`);
    say(`Wrote ${file}. Use it with --accept arc${out === undefined ? '' : ` --calibration ${out}`}`);
  },
});
