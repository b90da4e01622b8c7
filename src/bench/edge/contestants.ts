import { OutriderClient } from '../../client/client.js';
import { EdgeClient } from '../../client/edge/edge-client.js';
import type { Completion } from '../../client/types.js';
import type { ChosenPrecision } from '../../model/settings.js';
import { SimulatedLink } from '../../services/link/simulated-link.js';
import type { Log } from '../../services/telemetry/log.js';
import { type Contestant, requestOf, type Task } from '../contestant.js';
import type { BenchOptions } from '../options.js';

/** One server, and what its clients are given. */
export interface EdgeServer {
  readonly address: string;
  readonly precision: ChosenPrecision;
  readonly options: BenchOptions;
  readonly log: Log;
}

/** An edge client, and the link that it has to itself. */
export interface LinkedClient {
  readonly draft: string;
  readonly network: string;
  readonly link: SimulatedLink;
  readonly client: EdgeClient;
}

function contestant(
  { precision }: EdgeServer,
  traits: Pick<Contestant, 'name' | 'kind' | 'stop'>,
  { network, link }: Pick<LinkedClient, 'network' | 'link'>,
  generate: (task: Task) => Promise<Completion>,
): Contestant {
  const run = async (task: Task) => {
    const before = link.bytes;
    const { tokens, stats, timing, roundsByDrafter } = await generate(task);
    const bytes = { up: link.bytes.up - before.up, down: link.bytes.down - before.down };
    return { tokens, ...stats, timing, roundsByDrafter, bytes };
  };
  return {
    ...traits,
    precision,
    device: network,
    concurrency: 1,
    run: (tasks) => Promise.all(tasks.map(run)),
    memory: async () => [],
  };
}

/**
 * Makes the baseline: what a user would do without an edge client, which is to stream plain decoding over the same
 * link.
 */
export async function streamingContestant(server: EdgeServer, network: string): Promise<Contestant> {
  const link = new SimulatedLink(network);
  const client = new OutriderClient(await link.open(server.address));
  const stop = async () => {
    client.close();
    link.close();
  };
  return contestant(server, { name: 'plain, streamed', kind: 'plain', stop }, { network, link }, (task) =>
    client.generate(requestOf(task)),
  );
}

export async function connectEdge(
  { address, options, log }: EdgeServer,
  draft: string,
  network: string,
): Promise<LinkedClient> {
  const link = new SimulatedLink(network);
  const { draftPrecision, draftThreads, draftDevice, corpus, cacheDir } = options;
  const settings = { draft, draftPrecision, draftThreads, draftDevice: draftDevice[0], corpus, cacheDir };
  return { draft, network, link, client: await EdgeClient.connect(address, { ...settings, link, reporter: log }) };
}

/**
 * Makes a contestant for the default mode, and one in lock-step for each tree policy and size. They share the client,
 * which the first one closes.
 */
export function edgeContestants(server: EdgeServer, edge: LinkedClient): Contestant[] {
  const { draft, client, link } = edge;
  const stop = () => client.close().finally(() => link.close());
  const modes = server.options.treePolicy.flatMap((treePolicy) =>
    server.options.treeSize.map((treeSize) => ({ lockStep: true, treePolicy, treeSize })),
  );
  return [
    contestant(server, { name: draft, kind: 'ours', stop }, edge, (task) => client.generate(requestOf(task))),
    ...modes.map((mode) => {
      const words = [draft, 'lock-step', mode.treePolicy, mode.treeSize === 'auto' ? 'auto' : `${mode.treeSize} nodes`];
      const traits = {
        name: words.filter((word) => word !== 'auto').join(', '),
        kind: 'ours' as const,
        async stop() {},
      };
      return contestant(server, traits, edge, (task) => client.generate({ ...requestOf(task), ...mode }));
    }),
  ];
}
