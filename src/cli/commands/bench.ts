import { BENCH_OPTIONS } from '../../bench/options.js';
import { type BenchVariant, parseVariant } from '../../bench/variant.js';
import { invalid } from '../../errors.js';
import { readUserFile } from '../../model/files.js';
import { flagOf } from '../../options/option.js';
import { defineCommand, jsonOption } from '../command.js';
import { linesOf, parseLine } from '../files/json-lines.js';
import { PROMPT_OPTIONS, readPrompts } from '../files/prompt-file.js';
import { TERMINAL } from '../terminal.js';

function readVariants(file: string): BenchVariant[] {
  const lines = linesOf(file, readUserFile(file));
  if (lines.length === 0) throw invalid(`${file} holds no configurations`);
  return lines.map((line) => parseVariant(parseLine(line), line.place));
}

export const bench = defineCommand({
  name: 'bench',
  summary: 'Compare the speed of configurations on a file of prompts, or test the service under load',
  examples: [
    [
      'Compare two drafters with plain decoding on your prompts',
      'outrider bench --prompts prompts.jsonl --draft auto ngram',
    ],
    [
      'Compare precisions, with greedy decoding only',
      'outrider bench --prompts prompts.jsonl --precision f32 q8 --temperature 0',
    ],
    [
      'Measure throughput with many streams at once',
      'outrider bench --prompts prompts.jsonl --load streams --streams 1 4 16',
    ],
  ],
  options: {
    ...PROMPT_OPTIONS,
    ...BENCH_OPTIONS,
    ...jsonOption('Print the report as JSON in place of Markdown'),
  },
  everyday: [
    'prompts',
    'chat',
    'model',
    'precision',
    'draft',
    'temperature',
    'maxTokens',
    'concurrency',
    'every',
    'load',
    'json',
  ],
  async run(options) {
    const print = <Report>(report: Report, toMarkdown: (report: Report) => string) =>
      console.log(options.json ? JSON.stringify(report) : toMarkdown(report));
    const modes = (['network', 'load', 'beams', 'rows'] as const)
      .filter((name) => options[name].length > 0)
      .map(flagOf);
    if (options.variants !== undefined) modes.push('--variants');
    if (modes.length > 1) throw invalid(`${modes.join(' and ')} are different benchmarks; give one`);
    if (options.rows.length > 0) {
      const { runPassCosts, toMarkdown } = await import('../../bench/pass-costs.js');
      const report = await runPassCosts(options, TERMINAL);
      print(report, toMarkdown);
      return;
    }
    if (options.prompts === undefined) throw invalid('bench needs --prompts FILE');
    const inputs = readPrompts(options.prompts, options.chat);
    const takesSchemas =
      options.chat && !options.ignoreEos && options.peer.length === 0 && modes.every((mode) => mode === '--variants');
    if (!takesSchemas && inputs.some(({ structuredOutput }) => structuredOutput))
      throw invalid(
        'prompts with a json_schema need --chat, and go with no --ignore-eos, --peer, --load, --network or --beams',
      );
    if (options.beams.length > 0) {
      const { runBeamBench, toMarkdown } = await import('../../bench/beam-bench.js');
      const report = await runBeamBench(options, inputs, TERMINAL);
      print(report, toMarkdown);
      return;
    }
    if (options.network.length > 0) {
      const [{ runEdgeBench }, { toMarkdown }] = await Promise.all([
        import('../../bench/edge/edge-bench.js'),
        import('../../bench/edge/report.js'),
      ]);
      const report = await runEdgeBench(options, inputs, TERMINAL);
      print(report, toMarkdown);
      return;
    }
    if (options.cutAfter.length > 0) throw invalid('--cut-after needs --network');
    if (options.load.length > 0) {
      const { runLoad, toMarkdown } = await import('../../bench/load/load.js');
      const report = await runLoad(options, inputs, TERMINAL);
      print(report, toMarkdown);
      return;
    }
    const [{ runBench }, { toMarkdown }] = await Promise.all([
      import('../../bench/bench.js'),
      import('../../bench/report.js'),
    ]);
    const report = await runBench(
      options,
      inputs,
      TERMINAL,
      options.variants === undefined ? [] : readVariants(options.variants),
    );
    print(report, toMarkdown);
    const changed = report.sections
      .flatMap(({ overall }) => overall)
      .reduce((sum, { changedTexts = 0 }) => sum + changedTexts, 0);
    if (changed > 0) TERMINAL.warn(`${changed} texts differ from plain decoding's`);
  },
});
