// Carries values between two shards on one host through shared memory, beside their socket. Commands, reports and the
// news that a shard has died still come by the socket, and so do values that are too many for a slot.
//
// Each direction has two slots, which are used in turn. That is enough, since a shard sends its next values only after
// it has had an answer to those before its last. A slot is a word and then the values. The word is 0 while the slot is
// free, and otherwise one more than the number of values.
import { randomBytes } from 'node:crypto';
import { z } from 'zod';
import { loadAddon, type SharedMemory, type SharedMemoryCalls, uninitialised } from '../runtime/native/addon.js';

const SLOTS = 2;
/** A slot's word has a cache line to itself, so that polling it does not slow the writing of the values. */
const HEADER_BYTES = 128;
/** By default a slot holds 4 MB, which is the sums of 512 rows of 2,048 channels. */
const SLOT_VALUES = 2 ** 20;

/** What another process on this host needs to find a channel. A change of the layout needs a new name in `Hello`. */
export const CHANNEL_OFFER = z.object({
  name: z.string().regex(/^outrider-[0-9a-f]{32}$/),
  pid: z.int().min(1),
  descriptor: z.int().min(0),
  slotValues: z.int().min(1),
});
export type ChannelOffer = z.infer<typeof CHANNEL_OFFER>;

const slotBytes = (values: number) => HEADER_BYTES * (1 + Math.ceil((4 * values) / HEADER_BYTES));
const channelBytes = (values: number) => 2 * SLOTS * slotBytes(values);

/** One end of a channel. The caller closes it. Once it is closed, it leaves everything to the socket. */
export class SharedChannel {
  private sent = 0;
  private taken = 0;
  private closed = false;

  private constructor(
    private readonly calls: SharedMemoryCalls,
    private readonly memory: SharedMemory,
    /** 0 for the end that created the channel, and 1 for the other. */
    private readonly side: 0 | 1,
    readonly offer: ChannelOffer,
  ) {}

  /** Returns undefined if there is no addon, or the system will not give the memory. */
  static create(slotValues = SLOT_VALUES): SharedChannel | undefined {
    const name = `outrider-${randomBytes(16).toString('hex')}`;
    try {
      const calls = loadAddon();
      const descriptor = calls.createShared(name, channelBytes(slotValues));
      return new SharedChannel(calls, descriptor, 0, { name, pid: process.pid, descriptor, slotValues });
    } catch {
      return undefined;
    }
  }

  /** Returns undefined if there is no addon, or the offer is from another host, container or user. */
  static accept(offer: ChannelOffer): SharedChannel | undefined {
    const { name, pid, descriptor, slotValues } = offer;
    try {
      const calls = loadAddon();
      return new SharedChannel(calls, calls.attachShared(name, channelBytes(slotValues), pid, descriptor), 1, offer);
    } catch {
      return undefined;
    }
  }

  /** Sends a copy of the values. If it returns false, the caller must send them by the socket. */
  put(values: Float32Array): boolean {
    if (this.closed) return false;
    const { calls, memory } = this;
    const slot = this.slotAt(this.side, this.sent++);
    if (calls.waitShared(memory, slot, 0, 0) !== 0) throw new Error('the shards are out of step');
    const fits = values.length <= this.offer.slotValues;
    if (fits) calls.writeShared(memory, slot + HEADER_BYTES, values);
    calls.signalShared(memory, slot, values.length + 1);
    return fits;
  }

  /**
   * Blocks the thread until the next values come, polling for `spinMs` and then sleeping for up to `sleepMs`. Returns
   * `'socket'` if they come by the socket, and undefined if time runs out.
   */
  take(spinMs: number, sleepMs: number): Float32Array | 'socket' | undefined {
    if (this.closed) return 'socket';
    const { calls, memory } = this;
    const slot = this.slotAt(1 - this.side, this.taken);
    const word = calls.waitShared(memory, slot, Math.round(1000 * spinMs), Math.round(1000 * sleepMs));
    if (word === 0) return undefined;
    const values = word - 1 <= this.offer.slotValues ? uninitialised(word - 1) : undefined;
    if (values) calls.readShared(memory, slot + HEADER_BYTES, values);
    calls.signalShared(memory, slot, 0);
    this.taken++;
    return values ?? 'socket';
  }

  close(): void {
    if (!this.closed) this.calls.releaseShared(this.memory);
    this.closed = true;
  }

  /** The offset of the slot that holds a sender's message of this number. */
  private slotAt(sender: number, message: number): number {
    return (sender * SLOTS + (message % SLOTS)) * slotBytes(this.offer.slotValues);
  }
}
