import { invalid } from '../../errors.js';

/** The properties of a simulated link, which are the same in both directions. */
export interface LinkProfile {
  /** The bandwidth, in megabits a second. */
  readonly rate: number;
  /** The mean of a packet's one-way delay, in milliseconds. */
  readonly delay: number;
  /** The standard deviation of that delay, in milliseconds. */
  readonly jitter: number;
  /** The percentage of packets that are lost. */
  readonly loss: number;
  readonly seed: number;
  /** The times when the link is down, in seconds. `start` counts from the first connection. */
  readonly outages: readonly { readonly start: number; readonly length: number }[];
}

const PERFECT: LinkProfile = { rate: Infinity, delay: 0, jitter: 0, loss: 0, seed: 0, outages: [] };

/**
 * The named profiles, from Mixture of Attentions (Zimmer et al., 2025), §4.2. Its 5G has the rate of the link beneath
 * it.
 */
const NAMED = new Map<string, Partial<LinkProfile>>([
  ['4g', { rate: 20, delay: 21, jitter: 19, loss: 0.1 }],
  ['5g', { rate: 50, delay: 10, jitter: 10, loss: 0.1 }],
]);

const RANGES = new Map<string, readonly [number, number]>([
  ['rate', [0.01, 1e5]],
  ['delay', [0, 1e4]],
  ['jitter', [0, 1e4]],
  ['loss', [0, 50]],
  ['seed', [0, 2 ** 32]],
]);
const NUMBER = String.raw`(\d+(?:\.\d+)?)`;
const FORMS = '4g, 5g, rate=MBITS, delay=MS, jitter=MS, loss=PERCENT, outage=START+SECONDS or seed=N';

function settingOf(part: string, { outages }: LinkProfile): Partial<LinkProfile> {
  const [, start, length] = new RegExp(`^outage=${NUMBER}\\+${NUMBER}$`).exec(part) ?? [];
  if (start) return { outages: [...outages, { start: Number(start), length: Number(length) }] };
  const [, name = '', value] = new RegExp(`^(\\w+)=${NUMBER}$`).exec(part) ?? [];
  const range = RANGES.get(name);
  if (!range)
    throw invalid(`a network is made of ${FORMS}, with commas between; not ${JSON.stringify(part.slice(0, 60))}`);
  if (Number(value) < range[0] || Number(value) > range[1])
    throw invalid(`a network's ${name} must be from ${range[0]} to ${range[1]}, not ${value}`);
  return { [name]: Number(value) };
}

/**
 * Parses a profile such as `4g`, `4g,outage=2+5` or `rate=1,delay=300`. Later settings win, and what is left out is
 * perfect.
 */
export function parseProfile(text: string): LinkProfile {
  let profile = PERFECT;
  for (const written of text.toLowerCase().split(',')) {
    const part = written.trim();
    profile = { ...profile, ...(NAMED.get(part) ?? settingOf(part, profile)) };
  }
  return profile;
}
