import { OutriderClient } from '../client/client.js';
import { type LocalStackOptions, startLocalStack } from '../coordinator/local-stack.js';
import { planStack } from '../coordinator/stack-plan.js';
import { loadRunner, type Runner } from '../model/runner.js';
import type { Log } from '../services/telemetry/log.js';
import type { Contestant } from './contestant.js';

function nameOf({ draft, treePolicy, treeSize, maxBatch }: LocalStackOptions): string {
  const tree = [treePolicy !== 'auto' && treePolicy, treeSize !== 'auto' && `${treeSize} nodes`];
  return [draft === 'none' ? 'plain' : draft, ...tree, maxBatch > 1 && `batch ${maxBatch}`].filter(Boolean).join(', ');
}

/** Outrider as users run it: a coordinator, worker processes and the client, over gRPC. */
export async function ownContestant(options: LocalStackOptions, reporter: Log): Promise<Contestant> {
  const stack = await startLocalStack(options, reporter);
  const client = new OutriderClient(stack.address);
  const kind = options.draft === 'none' && options.maxBatch === 1 ? 'plain' : 'ours';
  // Logits never leave a worker, so the same model is loaded here for them.
  let runner: Runner | undefined;
  const logits = async (tokens: readonly number[], count: number) => {
    runner ??= await loadRunner((await planStack(options, 1, reporter)).target, reporter);
    const [first] = (await runner.model.read(tokens, count)).logits[0]!;
    return new Float32Array(first!.buffer);
  };
  return {
    name: nameOf(options),
    precision: options.precision,
    kind,
    concurrency: options.maxBatch,
    ...(kind === 'plain' && { logits }),
    run: (tasks) =>
      Promise.all(
        tasks.map(async ({ prompt, count, temperature, seed }) => {
          const request = { promptTokens: prompt, maxTokens: count, temperature, seed, ignoreEos: true };
          const { tokens, stats, timing, roundsByDrafter } = await client.generate(request);
          return { tokens, ...stats, timing, roundsByDrafter };
        }),
      ),
    memory: async () =>
      Object.entries(await stack.describeWorkers()).flatMap(([process, worker]) =>
        worker
          ? [{ process, peakBytes: worker.peakMemoryBytes, modelBytes: worker.weightBytes + worker.peakCacheBytes }]
          : [],
      ),
    async stop() {
      client.close();
      runner?.release();
      await stack.stop();
    },
  };
}
