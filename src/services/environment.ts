// Settings that come from the machine, and from variables that other tools share with us.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import type { HubSettings } from '../model/settings.js';

type Environment = NodeJS.ProcessEnv;

const MAX_DEFAULT_THREADS = 16;
const MAX_TIMEOUT_MS = 600_000;

function readIfThere(file: string): string | undefined {
  try {
    return fs.readFileSync(file, 'utf8').trim();
  } catch {
    return undefined;
  }
}

function userCache(env: Environment): string {
  return env.XDG_CACHE_HOME || path.join(os.homedir(), '.cache');
}

export function defaultCacheDir(env: Environment = process.env): string {
  return path.join(userCache(env), 'outrider');
}

/** The whole cores that a container's quota pays for. `limit` is its cgroup's cpu.max. */
export function coresInQuota(limit = readIfThere('/sys/fs/cgroup/cpu.max')): number {
  const [, quota, period] = /^(\d+) (\d+)$/.exec(limit ?? '') ?? [];
  return quota ? Math.max(1, Math.floor(Number(quota) / Number(period))) : Infinity;
}

/** One for each physical core: a core's second thread only competes for the same memory bandwidth. */
export function defaultThreads(): number {
  const logical = os.availableParallelism();
  const paired = logical > 2 && readIfThere('/sys/devices/system/cpu/smt/active') === '1';
  return Math.min(MAX_DEFAULT_THREADS, coresInQuota(), paired ? Math.ceil(logical / 2) : logical);
}

/** A quarter of the machine's memory, or of the container's. */
export function defaultKvCacheBytes(): number {
  return Math.min(os.totalmem(), process.constrainedMemory() || Infinity) / 4;
}

/** Reads the same variables as Hugging Face's own clients. */
export function hubSettings(env: Environment = process.env): HubSettings {
  const home = env.HF_HOME || path.join(userCache(env), 'huggingface');
  return {
    endpoint: (env.HF_ENDPOINT || 'https://huggingface.co').replace(/\/+$/, ''),
    cacheDir: path.resolve(env.HF_HUB_CACHE || env.HUGGINGFACE_HUB_CACHE || path.join(home, 'hub')),
    token: env.HF_TOKEN?.trim() || readIfThere(env.HF_TOKEN_PATH || path.join(home, 'token')),
    offline: /^(1|on|yes|true)$/i.test(env.HF_HUB_OFFLINE ?? env.TRANSFORMERS_OFFLINE ?? ''),
    timeoutMs: Math.min(MAX_TIMEOUT_MS, 1000 * (Number(env.HF_HUB_DOWNLOAD_TIMEOUT) || 30)),
    proxied: Boolean(env.HTTPS_PROXY || env.https_proxy || env.HTTP_PROXY || env.http_proxy),
  };
}
