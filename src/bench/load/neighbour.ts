// What one hostile API key can do to a server's health, its memory and another key's answers.
import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { OutriderClient } from '../../client/client.js';
import type { Completion } from '../../client/types.js';
import { median } from '../../decoding/median.js';
import type { Precision } from '../../model/settings.js';
import { requestOf } from '../contestant.js';
import { RoleProcess } from '../role-process.js';
import { type Columns, fixed, megabytes } from '../table.js';
import { HostileClient } from './hostile-client.js';
import { scrape } from './scrape.js';
import { scratchCluster, type Trial, taskAt } from './trial.js';

const GOALS = { healthMs: 250, bytes: 500e6 };
const PROBE_MS = 20;
const SCRAPE_MS = 250;
/** The hostile key gets this long to fill the batch before the other asks for anything. */
const HEAD_START_MS = 2000;

export interface NeighbourFigures {
  readonly precision: Precision;
  readonly seconds: number;
  readonly medianHealthMs: number;
  readonly worstHealthMs: number;
  /** The most that the coordinator was seen to hold, its intake threads included. */
  readonly peakBytes: number;
  /** The other key's answers during the attack, and those of them that failed or differ from undisturbed ones. */
  readonly texts: number;
  readonly changedTexts: number;
  /** The other key's medians, before the attack and during it. */
  readonly quietFirstTokenMs: number;
  readonly firstTokenMs: number;
  /** How often each hostile request got each status. */
  readonly statuses: Readonly<Record<string, Readonly<Record<string, number>>>>;
}

function countOf({ statuses }: NeighbourFigures, pattern: RegExp): number {
  const counts = Object.values(statuses).flatMap((each) => Object.entries(each));
  return counts.reduce((sum, [status, count]) => sum + (pattern.test(status) ? count : 0), 0);
}

const serverErrors = (row: NeighbourFigures) => countOf(row, /^5|INTERNAL/);

function meetsGoals(row: NeighbourFigures): boolean {
  return (
    row.worstHealthMs < GOALS.healthMs && row.peakBytes < GOALS.bytes && row.changedTexts + serverErrors(row) === 0
  );
}

export const NEIGHBOUR_COLUMNS: Columns<NeighbourFigures> = {
  Precision: ({ precision }) => precision,
  Seconds: (row) => fixed(row.seconds, 0),
  'Hostile requests': (row) => String(countOf(row, /./)),
  'Server errors': (row) => String(serverErrors(row)),
  '/healthz ms, median': (row) => fixed(row.medianHealthMs, 0),
  Worst: (row) => fixed(row.worstHealthMs, 0),
  'Peak MB': (row) => megabytes(row.peakBytes),
  Changed: (row) => `${row.changedTexts}/${row.texts}`,
  'First token ms, quiet': (row) => fixed(row.quietFirstTokenMs, 0),
  Attacked: (row) => fixed(row.firstTokenMs, 0),
  Goals: (row) => (meetsGoals(row) ? 'met' : 'missed'),
};

/** Runs `probe` over and over until the signal aborts, and returns what it gave. */
async function sampleUntil(signal: AbortSignal, ms: number, probe: () => Promise<number>): Promise<number[]> {
  const samples: number[] = [];
  do samples.push(await probe());
  while (await sleep(ms, true, { signal }).catch(() => false));
  return samples;
}

async function healthMs(url: string): Promise<number> {
  const start = performance.now();
  const response = await fetch(`${url}/healthz`);
  await response.text();
  return response.ok ? performance.now() - start : Infinity;
}

export async function measureNeighbour(trial: Trial, precision: Precision): Promise<NeighbourFigures> {
  const { options, prompts, log } = trial;
  const { model, cacheDir, threads, redis, draft, attackSeconds } = options;
  const keys = { hostile: randomUUID(), other: randomUUID() };
  const settings = { model, precision, cacheDir, threads, redis, draft: draft[0], cluster: scratchCluster() };
  const keyFlags = Object.values(keys).flatMap((key) => ['--api-key', key]);
  const server = new RoleProcess('serve', { ...settings, port: 0, grpcPort: 0, resultTtl: 3600 }, keyFlags);
  const ended = new AbortController();
  const { signal } = ended;
  setMaxListeners(0, signal);
  const clients: { close(): void }[] = [];
  try {
    const { grpc, http = '' } = await server.listening;
    const other = new OutriderClient(grpc, { apiKey: keys.other });
    clients.push(other);
    const { contextLength } = await other.describeModel();
    const hostile = new HostileClient({ grpc, http, key: keys.hostile, contextLength });
    clients.push(hostile);
    const ask = (index: number) => other.generate(requestOf(taskAt(trial, index)));
    const quiet: Completion[] = [];
    for (const index of prompts.keys()) quiet.push(await ask(index));
    log.info('Writing the large result that the hostile key will replay…');
    const attack = hostile.plan(await hostile.storeLargeResult());

    log.info(`Attacking for at least ${attackSeconds} s…`);
    const start = performance.now();
    const attacked: (Completion | undefined)[] = [];
    const askMeanwhile = async () => {
      await sleep(HEAD_START_MS);
      while (attacked.length < quiet.length || performance.now() - start < 1000 * attackSeconds)
        attacked.push(await ask(attacked.length % quiet.length).catch(() => sleep(SCRAPE_MS, undefined)));
    };
    const [health, memory] = await Promise.all([
      sampleUntil(signal, PROBE_MS, () => healthMs(http)),
      sampleUntil(signal, SCRAPE_MS, async () => (await scrape(http, keys.other))('process_resident_memory_bytes')),
      attack(signal),
      askMeanwhile().finally(() => ended.abort()),
    ]);
    const firstTokenMs = (all: readonly (Completion | undefined)[]) =>
      median(all.map((each) => each?.stats.firstTokenMs ?? Infinity));
    return {
      precision,
      seconds: (performance.now() - start) / 1000,
      medianHealthMs: median(health),
      worstHealthMs: Math.max(...health),
      peakBytes: Math.max(...memory),
      texts: attacked.length,
      changedTexts: attacked.filter((each, index) => each?.tokens.join() !== quiet[index % quiet.length]!.tokens.join())
        .length,
      quietFirstTokenMs: firstTokenMs(quiet),
      firstTokenMs: firstTokenMs(attacked),
      statuses: hostile.statuses,
    };
  } finally {
    ended.abort();
    for (const client of clients) client.close();
    await server.kill();
  }
}
