// A link between shards over TCP or TLS. A token takes dozens of messages, so they go straight from one loop thread to
// the other, where gRPC would add two thread hops to each. A frame is its length and its kind, each a little-endian
// uint32, and then JSON or f32 values. On one host, values go through a `SharedChannel` instead.
import type { Socket } from 'node:net';
import { Notifier } from '../concurrency/async.js';
import type { ShardLink, ShardMessage } from './link.js';
import type { SharedChannel } from './shared-channel.js';

const HEADER_BYTES = 8;
const JSON_FRAME = 0;
const VALUES_FRAME = 1;
const KEEPALIVE_MS = 5000;

export class SocketLink implements ShardLink {
  spinMs = 0;
  /** Set this once both ends have the channel. The link closes it. */
  channel: SharedChannel | undefined;
  /** The longest frame allowed; a longer one ends the link. Raise it once the peer is known. */
  maxFrameBytes = 2 ** 16;
  private readonly changed = new Notifier();
  private readonly header = Buffer.alloc(HEADER_BYTES);
  /** The buffer that is being filled: the header, or a frame's body. */
  private part: Buffer = this.header;
  private filled = 0;
  /** The messages that came before anyone listened. */
  private readonly early: ShardMessage[] = [];
  private listeners: Parameters<ShardLink['listen']> | undefined;
  private cause: string | undefined;

  constructor(
    readonly name: string,
    private readonly socket: Socket,
  ) {
    socket.setNoDelay(true).setKeepAlive(true, KEEPALIVE_MS);
    socket.on('data', (chunk: Buffer) => this.read(chunk));
    socket.on('error', (error) => this.end(error.message));
    socket.on('close', () => this.end('the connection closed'));
  }

  send(message: object): void {
    const isValues = message instanceof Float32Array;
    if (isValues && this.channel?.put(message)) return;
    const body = isValues
      ? new Uint8Array(message.buffer, message.byteOffset, message.byteLength)
      : Buffer.from(JSON.stringify(message));
    const frame = Buffer.allocUnsafe(HEADER_BYTES + body.length);
    frame.writeUInt32LE(body.length, 0);
    frame.writeUInt32LE(isValues ? VALUES_FRAME : JSON_FRAME, 4);
    frame.set(body, HEADER_BYTES);
    if (this.socket.writable) this.socket.write(frame);
  }

  /**
   * Waits for the first message, for a handshake. If `keep`, the listener gets it too. Throws if the link ends or time
   * runs out.
   */
  async first(keep: boolean, ms?: number): Promise<object> {
    await this.changed.until(() => this.early.length > 0 || this.cause !== undefined, { ms });
    const message = keep ? this.early[0] : this.early.shift();
    if (!message) throw new Error(this.cause ?? 'it said nothing');
    return message;
  }

  listen(...listeners: Parameters<ShardLink['listen']>): void {
    this.listeners = listeners;
    for (const message of this.early.splice(0)) listeners[0](message);
    if (this.cause !== undefined) listeners[1](this.cause);
  }

  close(): void {
    this.channel?.close();
    this.socket.destroySoon();
  }

  private read(chunk: Buffer): void {
    for (let at = 0; at < chunk.length && this.cause === undefined; ) {
      const copied = chunk.copy(this.part, this.filled, at);
      at += copied;
      this.filled += copied;
      if (this.filled === this.part.length) this.advance();
    }
  }

  private advance(): void {
    const done = this.part;
    const length = this.header.readUInt32LE(0);
    const kind = this.header.readUInt32LE(4);
    this.filled = 0;
    this.part = this.header;
    if (done === this.header) {
      if (length === 0 || length > this.maxFrameBytes || kind > VALUES_FRAME)
        this.end('it does not speak as a shard does');
      else this.part = Buffer.allocUnsafeSlow(length);
      return;
    }
    let message: ShardMessage;
    try {
      message = kind === VALUES_FRAME ? new Float32Array(done.buffer) : { ...JSON.parse(done.toString()) };
    } catch {
      this.end('it sent a malformed frame');
      return;
    }
    if (this.listeners) this.listeners[0](message);
    else this.early.push(message);
    this.changed.notify();
  }

  private end(cause: string): void {
    if (this.cause !== undefined) return;
    this.cause = cause;
    this.channel?.close();
    this.socket.destroy();
    this.listeners?.[1](cause);
    this.changed.notify();
  }
}
