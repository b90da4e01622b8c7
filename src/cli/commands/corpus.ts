import fs from 'node:fs';
import { z } from 'zod';
import { isCorpus, tokenizeTexts, writeCorpus } from '../../drafting/corpus/corpus-file.js';
import { leastPerplexing } from '../../drafting/corpus/perplexity-filter.js';
import { invalid } from '../../errors.js';
import { resolveModel } from '../../model/checkpoint/resolve.js';
import { Tokenizer } from '../../model/text/tokenizer.js';
import { inGroup } from '../../options/groups.js';
import { option, real, text } from '../../options/option.js';
import { hubSettingsFor } from '../../services/process/environment.js';
import { defineCommand } from '../command.js';
import { readTexts, TEXT_OPTIONS } from '../files/text-files.js';
import { planRunner, RUNNER_OPTIONS, withRunner } from '../own-runner.js';
import { say, TERMINAL } from '../terminal.js';

const REPORTS = 10;

function reportProgress(done: number, total: number): void {
  if (done % Math.ceil(total / REPORTS) === 0 || done === total) say(`Scored ${done} of ${total} passages`);
}

export const corpusBuild = defineCommand({
  name: 'corpus build',
  title: 'outrider corpus build',
  summary: 'Index texts for n-gram lookup, READER and SPECTRA to draft from',
  examples: [
    [
      'Index earlier answers and some notes',
      'outrider corpus build --texts answers.jsonl notes.txt --out answers.corpus',
    ],
    [
      'Keep only the half of the passages that the model finds likeliest',
      'outrider corpus build --texts notes.jsonl --keep 0.5 --out notes.corpus',
    ],
  ],
  options: {
    ...TEXT_OPTIONS,
    ...inGroup('Input and output', {
      out: option(text('FILE'), 'The corpus to write'),
      keep: option(
        real(z.number().gt(0).max(1), 'above 0 and at most 1'),
        'The share of the passages to keep, lowest perplexity first. Under 1, the model has to read them all',
        1,
      ),
    }),
    ...RUNNER_OPTIONS,
  },
  async run(options) {
    const { model, texts: files, out, keep } = options;
    if (files.length === 0 || out === undefined) throw invalid('corpus build needs --texts FILE and --out FILE');
    if (fs.existsSync(out) && !(fs.statSync(out).isFile() && isCorpus(out)))
      throw invalid(`${out} exists and is not a corpus; give another --out`);
    const texts = readTexts(files);
    const source = await resolveModel(model, hubSettingsFor(options), TERMINAL, { weights: false });
    const tokenizer = new Tokenizer(source);
    const all = tokenizeTexts(texts, tokenizer);
    const kept =
      keep === 1
        ? all
        : await withRunner(await planRunner(options), ({ runner }) =>
            leastPerplexing(all, keep, runner.model, reportProgress),
          );
    say(`Indexed ${writeCorpus(out, kept, source, tokenizer)} tokens. Draft from them with --corpus ${out}`);
  },
});
