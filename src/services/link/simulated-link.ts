import { once } from 'node:events';
import net from 'node:net';
import { parseAddress, socketAddressOf } from '../network/address.js';
import { LinkDirection, PAYLOAD_BYTES } from './link-direction.js';
import { type LinkProfile, parseProfile } from './profile.js';

/** With this many bytes in flight a sender is held up, as by a full TCP window. */
const WINDOW_BYTES = 2 ** 21;
const OUTAGE_POLL_MS = 5;

/**
 * A mobile link, as a TCP proxy on loopback: real gRPC and TLS run over it. Packets are delayed one by one and delivered
 * in order, a lost one stalls those behind it, and an outage holds everything without closing anything. It has no
 * congestion control. The caller closes it.
 */
export class SimulatedLink {
  private readonly profile: LinkProfile;
  private readonly directions: Record<'up' | 'down', LinkDirection>;
  private readonly servers: net.Server[] = [];
  private readonly sockets = new Set<net.Socket>();
  private startedAt: number | undefined;
  private isCut = false;

  /** `profile` is `4g`, `5g` or settings, such as `4g,outage=2+5` or `rate=1,delay=300,jitter=50,loss=1,seed=7`. */
  constructor(profile: string) {
    this.profile = parseProfile(profile);
    this.directions = { up: new LinkDirection(this.profile, 0), down: new LinkDirection(this.profile, 1) };
  }

  /** The bytes that the link has carried each way, with the framing of gRPC, HTTP/2 and TLS. */
  get bytes(): { up: number; down: number } {
    return { up: this.directions.up.bytes, down: this.directions.down.bytes };
  }

  /** Starts an outage, which lasts until `restore`. */
  cut(): void {
    this.isCut = true;
  }

  restore(): void {
    this.isCut = false;
  }

  /** Returns an address on loopback that leads over this link to HOST:PORT. */
  async open(address: string): Promise<string> {
    parseAddress(address);
    const options = { noDelay: true, allowHalfOpen: true };
    const server = net.createServer(options, (near) => {
      this.startedAt ??= performance.now();
      const far = net.connect({ ...options, ...socketAddressOf(address) });
      const { up, down } = this.directions;
      const handshakeMs = up.delayMs() + down.delayMs();
      this.carry(near, far, up, performance.now() + handshakeMs);
      this.carry(far, near, down, 0);
    });
    this.servers.push(server);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return `127.0.0.1:${(server.address() as net.AddressInfo).port}`;
  }

  close(): void {
    for (const server of this.servers.splice(0)) server.close();
    for (const socket of this.sockets) socket.destroy();
  }

  private get isDown(): boolean {
    const seconds = (performance.now() - this.startedAt!) / 1000;
    return this.isCut || this.profile.outages.some(({ start, length }) => seconds >= start && seconds < start + length);
  }

  private carry(from: net.Socket, to: net.Socket, direction: LinkDirection, opensAt: number): void {
    /** The packets in flight. One with no data stands for the end of the stream, or of the connection. */
    const packets: { at: number; data?: Buffer }[] = [];
    let bytes = 0;
    let scheduled = false;
    const schedule = () => {
      if (scheduled || !packets[0] || to.destroyed) return;
      scheduled = true;
      const waitMs = this.isDown ? OUTAGE_POLL_MS : Math.round(packets[0].at - performance.now());
      setTimeout(deliver, Math.max(0, waitMs)).unref();
    };
    const deliver = () => {
      scheduled = false;
      to.cork();
      while (packets[0] && packets[0].at <= performance.now() + 1 && !this.isDown) {
        const { data } = packets.shift()!;
        bytes -= data?.length ?? 0;
        if (data) to.write(data);
        else if (from.destroyed) to.destroySoon();
        else to.end();
      }
      to.uncork();
      if (bytes < WINDOW_BYTES) from.resume();
      schedule();
    };
    const send = (data?: Buffer) => {
      const now = Math.max(opensAt, performance.now());
      packets.push({ data, at: data ? direction.arrival(now, data.length) : now + this.profile.delay });
      schedule();
    };
    this.sockets.add(from);
    from.on('data', (chunk: Buffer) => {
      for (let at = 0; at < chunk.length; at += PAYLOAD_BYTES) send(chunk.subarray(at, at + PAYLOAD_BYTES));
      bytes += chunk.length;
      if (bytes >= WINDOW_BYTES) from.pause();
    });
    from.on('end', () => send());
    from.on('error', () => {});
    from.on('close', () => this.sockets.delete(from) && send());
  }
}
