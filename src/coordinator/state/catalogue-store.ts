// A server's catalogue is too large to store with each search, and the coordinator that runs one may have another file.
// So a cluster keeps one copy of each in Redis, for as long as searches use it.
import { OutriderError } from '../../errors.js';
import type { RedisConnection } from '../../services/redis/connection.js';

const KEEP_SECONDS = 24 * 3600;

export class CatalogueStore {
  private readonly own = new Map<string, Buffer>();

  constructor(private readonly cluster?: { readonly redis: RedisConnection; readonly prefix: string }) {}

  async put(key: string, packed: Buffer): Promise<void> {
    this.own.set(key, packed);
    const { commands } = this.cluster?.redis ?? {};
    if (commands && !(await commands.expire(this.nameOf(key), KEEP_SECONDS)))
      await commands.set(this.nameOf(key), packed, 'EX', KEEP_SECONDS);
  }

  async get(key: string): Promise<Buffer> {
    const packed = this.own.get(key) ?? (await this.cluster?.redis.commands.getBuffer(this.nameOf(key)));
    if (packed) return packed;
    throw new OutriderError('UNAVAILABLE', "Redis has lost the search's catalogue");
  }

  private nameOf(key: string): string {
    return `${this.cluster?.prefix}:catalogue:${key}`;
  }
}
