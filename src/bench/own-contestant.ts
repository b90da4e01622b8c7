import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { OutriderClient } from '../client/client.js';
import { privateSettings } from '../coordinator/settings.js';
import { startLocalStack } from '../launch/local-stack.js';
import { planStack } from '../launch/stack-plan.js';
import { LOSSY } from '../options/methods.js';
import { loadRunner, type Runner } from '../runner/runner.js';
import type { Log } from '../services/telemetry/log.js';
import type { Configuration } from './configurations.js';
import { type Contestant, requestOf, type Timelines } from './contestant.js';
import type { BenchVariant, RequestMethod } from './variant.js';

/** How often to ask whether the workers have gone idle. */
const POLL_MS = 5;
/**
 * The most rows in a pass for logits. A pass blocks this thread, and during a long one the coordinators on it would
 * take their workers for lost.
 */
const LOGIT_CHUNK_ROWS = 32;

function nameOf(options: Configuration): string {
  const { draft, treePolicy, treeSize, accept, schedule, mirrorFrom, draftStreams, maxBatch } = options;
  const { device, draftDevice, tensorParallel = 1, draftTensorParallel } = options;
  const drafting = [
    treePolicy !== 'auto' && treePolicy,
    treeSize !== 'auto' && `${treeSize} nodes`,
    accept !== 'exact' && accept,
    schedule !== 'auto' && schedule,
    mirrorFrom && `from ${mirrorFrom}`,
    draftStreams !== undefined && `${draftStreams} streams`,
    draftTensorParallel > 1 && `in ${draftTensorParallel} processes`,
    draftDevice !== 'cpu' && `drafter on ${draftDevice}`,
  ];
  const target = [
    device !== 'cpu' && `on ${device}`,
    tensorParallel > 1 && `${tensorParallel} shards`,
    maxBatch > 1 && `batch ${maxBatch}`,
  ];
  return [...(draft === 'none' ? ['plain'] : [draft, ...drafting]), ...target].filter(Boolean).join(', ');
}

interface OwnContestant extends Contestant {
  /** Makes another contestant on the same workers. Stopping that one does nothing. */
  variant(variant: BenchVariant): Contestant;
}

/**
 * Starts Outrider as users run it: a coordinator, worker processes and the client, over gRPC. `rules` are the
 * acceptance rules that its requests may ask for.
 */
export async function ownContestant(
  options: Configuration,
  reporter: Log,
  baseline = options.draft === 'none' && options.maxBatch === 1,
  rules: readonly unknown[] = [options.accept],
): Promise<OwnContestant> {
  const service = options.service ?? privateSettings({ allowLossy: LOSSY.filter((name) => rules.includes(name)) });
  const stack = await startLocalStack({ ...options, service }, reporter);
  const client = new OutriderClient(stack.address);
  const timelines = async (): Promise<Timelines> => {
    const { target, drafter } = await stack.describeWorkers();
    if (target.sequences === 0 && !drafter?.sequences)
      return { target: target.timeline, drafter: drafter?.timeline ?? [] };
    return sleep(POLL_MS).then(timelines);
  };
  // Logits never leave a worker, so the same model is loaded here for them.
  let runner: Runner | undefined;
  const logits = async (tokens: readonly number[], count: number) => {
    runner ??= await loadRunner((await planStack(options, 1, reporter)).target, reporter);
    const { model } = runner;
    const cache = model.newSequence(tokens.length);
    const packed = new Float32Array(count * model.architecture.vocabSize);
    for (let filled = 0; cache.length < tokens.length; await setImmediate()) {
      const chunk = tokens.slice(cache.length, cache.length + LOGIT_CHUNK_ROWS);
      const wanted = cache.length + chunk.length - (tokens.length - count);
      for (const row of (await model.pass([cache.append(chunk, wanted).takeInput()])).logits[0]!)
        packed.set(row, filled++ * row.length);
    }
    cache.free();
    return packed;
  };
  const using = (method: RequestMethod): Pick<Contestant, 'method' | 'run'> => ({
    method,
    run: (tasks) =>
      Promise.all(
        tasks.map(async (task) => {
          const { tokens, stats, timing, grammarMs, roundsByDrafter } = await client.generate({
            ...requestOf(task),
            ...method,
          });
          return { tokens, ...stats, timing, grammarMs, roundsByDrafter };
        }),
      ),
  });
  const contestant: OwnContestant = {
    name: nameOf(options),
    precision: options.precision,
    kind: baseline ? 'plain' : 'ours',
    device: options.device,
    concurrency: options.maxBatch,
    ...(baseline && { logits }),
    ...(options.timeline && { timelines }),
    ...using({ accept: options.accept }),
    variant: ({ name = '', temperature, method }) => ({
      ...contestant,
      name,
      temperature,
      ...using(method),
      async stop() {},
    }),
    memory: async () =>
      Object.entries(await stack.describeWorkers()).flatMap(([process, worker]) =>
        (worker ? [worker, ...worker.shards] : []).map(({ peakMemoryBytes, weightBytes, peakCacheBytes }, rank) => ({
          process: rank === 0 ? process : `${process} shard ${rank}`,
          peakBytes: peakMemoryBytes,
          modelBytes: weightBytes + peakCacheBytes,
          weightBytes,
        })),
      ),
    async stop() {
      client.close();
      runner?.release();
      await stack.stop();
    },
  };
  return contestant;
}
