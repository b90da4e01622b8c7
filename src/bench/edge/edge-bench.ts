// Compares edge clients with streamed plain decoding. There is one server, and each client has a simulated link to it.
import { withoutReader } from '../../drafting/setup/drafter-names.js';
import { invalid } from '../../errors.js';
import { parseDevice } from '../../model/device.js';
import { loadRunner } from '../../runner/runner.js';
import { parseProfile } from '../../services/link/profile.js';
import { pinTo } from '../../services/process/affinity.js';
import type { Log } from '../../services/telemetry/log.js';
import type { Contestant } from '../contestant.js';
import type { BenchOptions } from '../options.js';
import { race } from '../race.js';
import { RoleProcess } from '../role-process.js';
import { type BenchInputs, prepareBench } from '../setup.js';
import { connectEdge, edgeContestants, type LinkedClient, streamingContestant } from './contestants.js';
import {
  type FinishedTexts,
  finishAlone,
  finishedByTarget,
  type OfflineFigures,
  type OutageFigures,
  score,
  tryOutages,
} from './offline.js';
import { type EdgeReport, linkSections } from './report.js';

function check({ network, cutAfter, maxTokens, precision, device, draftDevice, peer, load }: BenchOptions): void {
  for (const profile of network) parseProfile(profile);
  if (peer.length > 0 || load.length > 0) throw invalid('--network goes with neither --peer nor --load');
  if ([precision, device, draftDevice].some(({ length }) => length > 1))
    throw invalid('--network takes one --precision, one --device and one --draft-device');
  if (cutAfter.some((after) => after >= maxTokens))
    throw invalid(`--cut-after must be under --max-tokens, ${maxTokens}`);
}

/** Starts the server, pinned to the target's cores. From then on this process is pinned to the drafter's. */
function startServer(options: BenchOptions, drafts: readonly string[]): RoleProcess {
  const { model, precision, device, draftDevice, threads, cacheDir } = options;
  const offers = drafts.map(withoutReader);
  pinTo(parseDevice(device[0]!, false));
  const settings = {
    model,
    precision: precision[0],
    device: device[0],
    threads,
    cacheDir,
    draft: 'none',
    prefixCache: 0,
  };
  const server = new RoleProcess('serve', { ...settings, port: 0, grpcPort: 0 }, ['--edge-draft', ...offers]);
  pinTo(parseDevice(draftDevice[0]!, false));
  return server;
}

export async function runEdgeBench(options: BenchOptions, inputs: BenchInputs, log: Log): Promise<EdgeReport> {
  check(options);
  const { maxTokens: count, seed, cutAfter } = options;
  const drafts = [...new Set(options.draft)].filter((name) => name !== 'none');
  const precision = options.precision[0]!;
  if (drafts.length === 0) throw invalid('--network needs a drafter');
  const { prompts, endTokens, heading, target } = await prepareBench(options, inputs, log);
  const server = startServer(options, drafts);
  const contestants: Contestant[] = [];
  const edges: LinkedClient[] = [];
  const finishes: FinishedTexts[] = [];
  const outages: OutageFigures[] = [];
  let links: EdgeReport['links'];
  try {
    const edgeServer = { address: (await server.listening).grpc, precision, options, log };
    for (const network of new Set(options.network)) {
      contestants.push(await streamingContestant(edgeServer, network));
      for (const draft of drafts) {
        edges.push(await connectEdge(edgeServer, draft, network));
        contestants.push(...edgeContestants(edgeServer, edges.at(-1)!));
      }
    }
    // Texts that are to be cut off must all have their full length.
    const ending = cutAfter.length === 0 && { endTokens };
    const settings = { prompts, temperatures: [...new Set(options.temperature)], count, seed, ...ending };
    const results = await race(contestants, settings, (done) => log.info(`${done} of ${prompts.length} prompts`));
    links = linkSections(contestants, results);

    const plain = results.filter(
      (each) => each.contestant === contestants[0] && each.temperature === settings.temperatures.at(-1),
    );
    for (const edge of cutAfter.length > 0 ? edges.slice(0, drafts.length) : []) {
      log.info(`Cutting ${edge.draft} off`);
      for (const after of edge.client.canGoAlone ? cutAfter : []) finishes.push(await finishAlone(edge, plain, after));
      outages.push(...(await tryOutages(edge, plain, cutAfter[0]!)));
    }
    finishes.push(...cutAfter.map((after) => finishedByTarget(plain, after)));
  } finally {
    await Promise.all([...contestants.map((contestant) => contestant.stop()), server.kill()]);
  }

  const offline: OfflineFigures[] = [];
  if (finishes.length > 0) {
    const runner = await loadRunner({ ...target, precision }, log);
    for (const finish of finishes) offline.push(await score(runner, finish));
    runner.release();
  }
  return { ...heading, links, offline, outages };
}
