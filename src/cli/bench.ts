import { BENCH_OPTIONS } from '../bench/options.js';
import { OutriderError } from '../errors.js';
import { option, toggle } from '../services/options/option.js';
import { defineCommand } from './command.js';
import { PROMPT_OPTIONS, readPrompts } from './prompt-file.js';
import { TERMINAL } from './terminal.js';

export const bench = defineCommand({
  name: 'bench',
  summary: 'Race configurations against each other on a file of prompts, or test the service under load',
  options: {
    ...PROMPT_OPTIONS,
    ...BENCH_OPTIONS,
    json: option(toggle, 'Print the report as JSON in place of Markdown', false),
  },
  async run(options) {
    if (options.prompts === undefined) throw new OutriderError('INVALID_ARGUMENT', 'bench needs --prompts FILE');
    const inputs = readPrompts(options.prompts, options.chat);
    if (options.network.length > 0) {
      const [{ runEdgeBench }, { toMarkdown }] = await Promise.all([
        import('../bench/edge/edge-bench.js'),
        import('../bench/edge/report.js'),
      ]);
      const report = await runEdgeBench(options, inputs, TERMINAL);
      console.log(options.json ? JSON.stringify(report) : toMarkdown(report));
      return;
    }
    if (options.cutAfter.length > 0) throw new OutriderError('INVALID_ARGUMENT', '--cut-after needs --network');
    if (options.load.length > 0) {
      const { runLoad, toMarkdown } = await import('../bench/load/load.js');
      const report = await runLoad(options, inputs, TERMINAL);
      console.log(options.json ? JSON.stringify(report) : toMarkdown(report));
      return;
    }
    const [{ runBench }, { toMarkdown }] = await Promise.all([
      import('../bench/bench.js'),
      import('../bench/report.js'),
    ]);
    const report = await runBench(options, inputs, TERMINAL);
    console.log(options.json ? JSON.stringify(report) : toMarkdown(report));
    const changed = report.sections
      .flatMap(({ overall }) => overall)
      .reduce((sum, { changedTexts = 0 }) => sum + changedTexts, 0);
    if (changed > 0) TERMINAL.warn(`${changed} texts differ from plain decoding's`);
  },
});
