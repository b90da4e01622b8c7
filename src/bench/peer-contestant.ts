// A peer is another engine to compare with. Each runs as a Python process with an install of its own, and speaks the
// protocol in bench/peer_protocol.py.

import { spawn } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { OutriderError } from '../errors.js';
import { type ChosenPrecision, PRECISIONS } from '../model/settings.js';
import { flagOf } from '../options/option.js';
import type { Contestant, MeasuredRun } from './contestant.js';

const ROOT = fileURLToPath(new URL('../../bench', import.meta.url));
const transformers = { script: 'hf-transformers/transformers_peer.py', precisions: ['f32'], batches: false } as const;
const llamaCpp = { script: 'llama.cpp/llama_peer.py', precisions: PRECISIONS, batches: true } as const;

export const PEERS = {
  'llama.cpp': { ...llamaCpp, mode: 'plain' },
  'llama.cpp-flash': { ...llamaCpp, mode: 'flash' },
  'llama.cpp-no-flash': { ...llamaCpp, mode: 'no-flash' },
  'llama.cpp-speculative': { ...llamaCpp, mode: 'assisted', batches: false },
  transformers: { ...transformers, mode: 'plain' },
  'transformers-assisted': { ...transformers, mode: 'assisted' },
  'transformers-lookup': { ...transformers, mode: 'lookup' },
} as const;
export type PeerName = keyof typeof PEERS;

export interface PeerSettings {
  readonly folder: string;
  /** The model's own GGUF file, if it has one. llama.cpp then runs that very file. */
  readonly gguf?: string | undefined;
  readonly precision: ChosenPrecision;
  readonly threads: number;
  /** The most tokens in a sequence, prompt included. */
  readonly context: number;
  /** The most sequences that it is given at once. */
  readonly sequences: number;
  /** The folder for the peer's converted forms of this checkpoint. */
  readonly cache: string;
  /** The draft model's folder, for a peer that uses one. */
  readonly assistant: string | undefined;
  /** The folder for the draft model's converted forms. */
  readonly assistantCache: string | undefined;
  /** A prompt's token ids, joined by commas, on which the peer tunes its drafting. */
  readonly trial: string | undefined;
}

/** The interpreter of the peer's own virtual environment. */
export function peerPython(name: PeerName): string {
  const folder = path.dirname(path.join(ROOT, PEERS[name].script));
  const python = path.join(folder, '.venv', 'bin', 'python');
  if (fs.existsSync(python)) return python;
  const install = `python3 -m venv .venv && .venv/bin/pip install -r requirements.txt`;
  throw new OutriderError(
    'FAILED_PRECONDITION',
    `peer ${name} is not installed; in a checkout's ${folder}, run: ${install}`,
  );
}

export function peerContestant(name: PeerName, settings: PeerSettings): Contestant {
  const { script, mode } = PEERS[name];
  fs.mkdirSync(settings.cache, { recursive: true });
  const flags = Object.entries({ ...settings, mode }).flatMap(([flag, value]) =>
    value === undefined ? [] : [`${flagOf(flag)}=${value}`],
  );
  const child = spawn(peerPython(name), [path.join(ROOT, script), ...flags], {
    env: { ...process.env, PYTHONPATH: ROOT },
  });
  let stderrTail = '';
  child.stderr.on('data', (chunk) => {
    stderrTail = (stderrTail + chunk).slice(-2000);
  });
  child.stdin.on('error', () => {});
  const closed = new Promise((resolve) => child.on('close', resolve).on('error', resolve));
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  let peakBytes = 0;
  let label: string = name;

  const ask = async (request: object): Promise<MeasuredRun[]> => {
    child.stdin.write(`${JSON.stringify(request)}\n`);
    const { value, done } = await lines.next();
    if (done) {
      await closed;
      throw new OutriderError('INTERNAL', `peer ${name} failed: ${stderrTail.trim().split('\n').at(-1)}`);
    }
    const { peakMemoryBytes, runs, tuning } = JSON.parse(value);
    peakBytes = peakMemoryBytes;
    label = tuning ? `${name} (${tuning})` : name;
    return runs;
  };
  const logits = async (tokens: readonly number[], count: number) => {
    const file = path.join(settings.cache, `logits-${process.pid}.bin`);
    await ask({ tokens, count, file });
    const { buffer } = new Uint8Array(fs.readFileSync(file));
    fs.rmSync(file);
    return new Float32Array(buffer);
  };
  return {
    get name() {
      return label;
    },
    precision: settings.precision,
    kind: 'peer',
    concurrency: 1,
    ...(mode !== 'assisted' && mode !== 'lookup' && { logits }),
    run: (tasks) => ask({ tasks: tasks.map(({ prediction: _, ...task }) => task) }),
    memory: async () => [{ process: 'peer', peakBytes }],
    async stop() {
      child.kill();
      await closed;
    },
  };
}
