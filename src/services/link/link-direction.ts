import { gumbel, noiseKey } from '../../decoding/noise.js';
import type { LinkProfile } from './profile.js';

/** How much of the stream a packet of 1,500 bytes holds. */
export const PAYLOAD_BYTES = 1448;
/** The size of a packet's IP and TCP headers. */
export const HEADER_BYTES = 52;
/** Linux's least retransmission timeout, which comes on top of a round trip. */
const TIMEOUT_MS = 200;

/**
 * Computes when each packet gets across one direction of a link, which all the link's connections share. It keeps no
 * clock.
 */
export class LinkDirection {
  /** How many bytes it has carried, without the packets' headers. */
  bytes = 0;
  private freeAt = 0;
  private draws = 0;

  constructor(
    private readonly profile: LinkProfile,
    private readonly direction: number,
  ) {}

  /** Returns when a packet that is sent at `now` arrives, in milliseconds. A later packet may overtake it. */
  arrival(now: number, bytes: number): number {
    const { rate, delay, loss } = this.profile;
    this.bytes += bytes;
    this.freeAt = Math.max(now, this.freeAt) + (8 * (bytes + HEADER_BYTES)) / (1000 * rate);
    let stallMs = 0;
    for (let timeoutMs = TIMEOUT_MS + 2 * delay; 100 * this.uniform() < loss; timeoutMs *= 2) stallMs += timeoutMs;
    return this.freeAt + stallMs + this.delayMs();
  }

  /** Draws a one-way delay from a normal distribution that is cut off at 0, as netem does. */
  delayMs(): number {
    const normal = Math.sqrt(-2 * Math.log(this.uniform())) * Math.cos(2 * Math.PI * this.uniform());
    return Math.max(0, this.profile.delay + this.profile.jitter * normal);
  }

  private uniform(): number {
    return Math.exp(-Math.exp(-gumbel(noiseKey(this.profile.seed, this.direction, this.draws++), 0)));
  }
}
