import type { LocalStackOptions } from '../coordinator/local-stack.js';
import type { Precision } from '../model/settings.js';
import type { Log } from '../services/telemetry/log.js';
import type { Contestant } from './contestant.js';
import { measureFidelity } from './fidelity.js';
import type { BenchOptions } from './options.js';
import { ownContestant } from './own-contestant.js';
import { race } from './race.js';
import type { Report } from './report.js';
import { type BenchInputs, plainStack, settingOf } from './setting.js';
import { summarise } from './summary.js';

/** Plain decoding, one stream at a time, comes first: it is the baseline for both speed and text. */
function configurations(options: BenchOptions, precision: Precision): LocalStackOptions[] {
  const plain = plainStack(options, precision);
  const batches = [...new Set(options.concurrency)];
  const drafted = [...new Set(options.draft)]
    .filter((draft) => draft !== 'none')
    .flatMap((draft) =>
      options.treePolicy.flatMap((treePolicy) =>
        options.treeSize.map((treeSize) => ({ ...plain, draft, treePolicy, treeSize })),
      ),
    );
  const plainBatches = new Set([1, ...(options.draft.includes('none') ? batches : [])]);
  return [
    ...[...plainBatches].map((maxBatch) => ({ ...plain, maxBatch })),
    ...batches.flatMap((maxBatch) => drafted.map((stack) => ({ ...stack, maxBatch }))),
  ];
}

export async function runBench(options: BenchOptions, inputs: BenchInputs, reporter: Log): Promise<Report> {
  const { maxTokens: count, seed } = options;
  const { prompts, heading, addPeers } = await settingOf(options, inputs, reporter);
  const contestants: Contestant[] = [];
  try {
    // One at a time, since some time themselves as they start.
    if (options.fidelity && !options.precision.includes('f32'))
      contestants.push(await ownContestant(plainStack(options, 'f32'), reporter));
    for (const precision of new Set(options.precision)) {
      for (const stack of configurations(options, precision)) contestants.push(await ownContestant(stack, reporter));
      await addPeers(contestants, precision, 1);
    }
    const course = { prompts, temperatures: [...new Set(options.temperature)], count, seed };
    const samples = await race(contestants, course, (done) => reporter.info(`${done} of ${prompts.length} prompts`));
    const memory = await Promise.all(contestants.map((contestant) => contestant.memory()));
    const divergences = options.fidelity ? await measureFidelity(contestants, samples) : undefined;
    return {
      ...heading,
      sections: summarise(contestants, samples),
      footprints: contestants.map((contestant, index) => {
        const { name, precision } = contestant;
        return { name, precision, memory: memory[index]!, klDivergence: divergences?.get(contestant) };
      }),
    };
  } finally {
    await Promise.all(contestants.map((contestant) => contestant.stop()));
  }
}
