import os from 'node:os';
import path from 'node:path';
import type { Input } from '../client/types.js';
import type { LocalStackOptions } from '../coordinator/local-stack.js';
import { planStack } from '../coordinator/stack-plan.js';
import { OutriderError } from '../errors.js';
import { Checkpoint } from '../model/checkpoint/checkpoint.js';
import type { Precision } from '../model/settings.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import type { Log } from '../services/telemetry/log.js';
import type { Contestant } from './contestant.js';
import { measureFidelity } from './fidelity.js';
import type { BenchOptions } from './options.js';
import { ownContestant } from './own-contestant.js';
import { PEERS, peerContestant, peerPython } from './peer-contestant.js';
import { race } from './race.js';
import type { Report } from './report.js';
import { summarise } from './summary.js';
import { selectPrompts } from './workload.js';

/** Plain decoding, one stream at a time, comes first: it is the baseline for both speed and text. */
function configurations(options: BenchOptions, precision: Precision): LocalStackOptions[] {
  // A prompt runs at several temperatures, and must be read each time.
  const plain = { ...options, precision, prefixCache: 0, draft: 'none', treePolicy: 'auto', treeSize: 'auto' } as const;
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

function checkPeers({ peer, assistant, precision }: BenchOptions): void {
  for (const name of peer) {
    peerPython(name);
    const { precisions, mode } = PEERS[name];
    if (mode === 'assisted' && !assistant)
      throw new OutriderError('INVALID_ARGUMENT', `--peer ${name} needs --assistant`);
    if (!precisions.some((offered) => precision.includes(offered))) {
      throw new OutriderError('INVALID_ARGUMENT', `--peer ${name} runs only in ${precisions.join(', ')}`);
    }
  }
}

export async function runBench(
  options: BenchOptions,
  inputs: readonly { input: Input; category: string }[],
  reporter: Log,
): Promise<Report> {
  const { maxTokens: count, seed, assistant } = options;
  checkPeers(options);
  const plainF32 = configurations(options, 'f32')[0]!;
  const { source, threads, cacheDir } = (await planStack(plainF32, 1, reporter)).target;
  const checkpoint = new Checkpoint(source);
  checkpoint.close();
  const maxLength = checkpoint.architecture.contextLength - count;
  const selection = { categories: options.category, every: options.every, lengths: options.promptLength, maxLength };
  const prompts = selectPrompts(inputs, new Tokenizer(source), selection);
  const context = count + Math.max(3, ...prompts.map(({ tokens }) => tokens.length));
  const cache = path.join(cacheDir, 'peers', checkpoint.fingerprint);

  const contestants: Contestant[] = [];
  try {
    // One at a time, since some time themselves as they start.
    if (options.fidelity && !options.precision.includes('f32'))
      contestants.push(await ownContestant(plainF32, reporter));
    for (const precision of new Set(options.precision)) {
      for (const stack of configurations(options, precision)) contestants.push(await ownContestant(stack, reporter));
      for (const name of options.peer.filter((name) =>
        PEERS[name].precisions.some((offered) => offered === precision),
      )) {
        contestants.push(
          peerContestant(name, { folder: source.folder, precision, threads, context, cache, assistant }),
        );
        await contestants.at(-1)!.run({ prompt: [1], count: 2, temperature: 0, seed });
      }
    }
    const course = { prompts, temperatures: [...new Set(options.temperature)], count, seed };
    const samples = await race(contestants, course, (done) => reporter.info(`${done} of ${prompts.length} prompts`));
    const memory = await Promise.all(contestants.map((contestant) => contestant.memory()));
    const divergences = options.fidelity ? await measureFidelity(contestants, samples) : undefined;
    return {
      model: source.name,
      machine: `${os.cpus()[0]?.model ?? os.arch()}, ${threads} threads`,
      newTokens: count,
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
