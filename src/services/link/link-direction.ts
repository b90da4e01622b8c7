import { gumbel, noiseKey } from '../../decoding/noise.js';
import type { LinkProfile } from './profile.js';

/** What a packet of 1,500 bytes holds of the stream, and of IP's and TCP's headers. */
export const [PAYLOAD_BYTES, HEADER_BYTES] = [1448, 52];
/** Linux's least retransmission timeout, which comes on top of a round trip. */
const TIMEOUT_MS = 200;

/** One direction of a link, which all its connections share: when each packet gets across. It keeps no clock. */
export class LinkDirection {
  /** Of the streams, without the packets' headers. */
  bytes = 0;
  private freeAt = 0;
  private draws = 0;

  constructor(
    private readonly profile: LinkProfile,
    private readonly direction: number,
  ) {}

  /** When a packet that is sent now arrives. A later one may overtake it. */
  arrival(now: number, bytes: number): number {
    const { rate, delay, loss } = this.profile;
    this.bytes += bytes;
    this.freeAt = Math.max(now, this.freeAt) + (8 * (bytes + HEADER_BYTES)) / (1000 * rate);
    let stallMs = 0;
    for (let timeoutMs = TIMEOUT_MS + 2 * delay; 100 * this.uniform() < loss; timeoutMs *= 2) stallMs += timeoutMs;
    return this.freeAt + stallMs + this.delayMs();
  }

  /** Normal, and cut off at 0, as with netem. */
  delayMs(): number {
    const normal = Math.sqrt(-2 * Math.log(this.uniform())) * Math.cos(2 * Math.PI * this.uniform());
    return Math.max(0, this.profile.delay + this.profile.jitter * normal);
  }

  private uniform(): number {
    return Math.exp(-Math.exp(-gumbel(noiseKey(this.profile.seed, this.direction, this.draws++), 0)));
  }
}
