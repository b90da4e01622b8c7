import os from 'node:os';
import path from 'node:path';
import type { Input } from '../client/types.js';
import { planStack } from '../coordinator/stack-plan.js';
import { OutriderError } from '../errors.js';
import { withCheckpoint } from '../model/checkpoint/checkpoint.js';
import type { RunnerSpec } from '../runtime/runner-spec.js';
import type { Precision } from '../model/settings.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import type { Log } from '../services/telemetry/log.js';
import { plainStack } from './configurations.js';
import type { Contestant } from './contestant.js';
import type { BenchOptions } from './options.js';
import { PEERS, peerContestant, peerPython } from './peer-contestant.js';
import { type BenchPrompt, selectPrompts } from './workload.js';

export type BenchInputs = readonly { input: Input; category: string }[];

function checkPeers({ peer, assistant, precision, load }: BenchOptions): void {
  for (const name of peer) {
    if (load.length > 0 && name !== 'llama.cpp')
      throw new OutriderError('INVALID_ARGUMENT', `--peer ${name} does not batch, so it cannot run under --load`);
    peerPython(name);
    const { precisions, mode } = PEERS[name];
    if (mode === 'assisted' && !assistant)
      throw new OutriderError('INVALID_ARGUMENT', `--peer ${name} needs --assistant`);
    if (!precisions.some((offered) => precision.includes(offered))) {
      throw new OutriderError('INVALID_ARGUMENT', `--peer ${name} runs only in ${precisions.join(', ')}`);
    }
  }
}

/** What every kind of benchmark starts from. */
export interface Setting {
  readonly prompts: readonly BenchPrompt[];
  /** The first configuration's, in f32. */
  readonly target: RunnerSpec;
  /** For a report's heading. */
  readonly heading: { readonly model: string; readonly machine: string; readonly newTokens: number };
  /** Starts the peers that were asked for and have this precision, and adds each to the list as it does. */
  addPeers(contestants: Contestant[], precision: Precision, sequences: number): Promise<void>;
}

export async function settingOf(options: BenchOptions, inputs: BenchInputs, reporter: Log): Promise<Setting> {
  const { maxTokens: count, seed, assistant } = options;
  checkPeers(options);
  const { target } = await planStack(plainStack(options, 'f32'), 1, reporter);
  const { source, threads, cacheDir } = target;
  const { architecture, fingerprint } = withCheckpoint(source, (checkpoint) => checkpoint);
  const maxLength = architecture.contextLength - count;
  const selection = { categories: options.category, every: options.every, lengths: options.promptLength, maxLength };
  const prompts = selectPrompts(inputs, new Tokenizer(source), selection);
  const context = count + Math.max(3, ...prompts.map(({ tokens }) => tokens.length));
  const shared = {
    folder: source.folder,
    threads,
    context,
    assistant,
    cache: path.join(cacheDir, 'peers', fingerprint),
  };
  return {
    prompts,
    target,
    heading: {
      model: source.name,
      machine: `${os.cpus()[0]?.model ?? os.arch()}, ${threads} ${threads === 1 ? 'thread' : 'threads'}`,
      newTokens: count,
    },
    async addPeers(contestants, precision, sequences) {
      for (const name of options.peer.filter((name) =>
        PEERS[name].precisions.some((offered) => offered === precision),
      )) {
        contestants.push(peerContestant(name, { ...shared, precision, sequences }));
        await contestants.at(-1)!.run([{ prompt: [1], count: 2, temperature: 0, seed }]);
      }
    },
  };
}
