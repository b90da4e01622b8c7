import { Redis } from 'ioredis';
import { endsWithin } from '../../concurrency/async.js';
import { messageOf, OutriderError } from '../../errors.js';
import type { Log } from '../telemetry/log.js';

/** How long Redis may take to answer at first, and to answer any command before its connection counts as dead. */
const TIMEOUT_MS = 5000;
const RETRY_MS = 250;

/** A connection for commands and one for messages. Both redial for ever, and commands wait meanwhile. The caller closes it. */
export class RedisConnection {
  readonly commands: Redis;
  /** HOST:PORT, without the password. */
  readonly name: string;
  private readonly messages: Redis;
  private readonly listeners = new Map<string, { all: Set<(message: string) => void>; subscribed: Promise<unknown> }>();
  private lastError: unknown = 'it does not answer';
  private closed = false;

  private constructor(url: string) {
    const options = { maxRetriesPerRequest: null, retryStrategy: () => RETRY_MS, socketTimeout: TIMEOUT_MS };
    this.commands = new Redis(url, options);
    this.messages = new Redis(url, options);
    this.name = `${this.commands.options.host}:${this.commands.options.port}`;
    for (const client of [this.commands, this.messages]) {
      client.on('error', (error) => {
        this.lastError = error;
      });
    }
    this.messages.on('message', (channel, message) => {
      for (const listener of this.listeners.get(channel)?.all ?? []) listener(message);
    });
  }

  static async open(url: string, log: Log, waitSeconds = TIMEOUT_MS / 1000): Promise<RedisConnection> {
    const redis = new RedisConnection(url);
    const cause = () => messageOf(redis.lastError).replace(/.*ECONNREFUSED.*|^$/, 'nothing is listening there');
    const notice = setTimeout(() => log.warn(`waiting for Redis at ${redis.name}: ${cause()}`), 2 * TIMEOUT_MS);
    const pings = Promise.all([redis.commands.ping(), redis.messages.ping()]);
    const answered = await endsWithin(pings, 1000 * waitSeconds).catch((error) => {
      redis.lastError = error;
    });
    clearTimeout(notice);
    if (!answered) {
      redis.close();
      throw new OutriderError('UNAVAILABLE', `cannot use Redis at ${redis.name}: ${cause()}`);
    }
    let up = true;
    redis.commands.on('close', () => {
      if (up && !redis.closed) log.warn(`lost Redis at ${redis.name}; dialling again`);
      up = false;
    });
    redis.commands.on('ready', () => {
      if (!up) log.info(`Redis at ${redis.name} is back`);
      up = true;
    });
    return redis;
  }

  get up(): boolean {
    return this.commands.status === 'ready';
  }

  /** Calls the listener after each reconnection, when Redis may have lost data and we may have missed messages. */
  onReconnect(listener: () => void): void {
    for (const client of [this.commands, this.messages]) client.on('ready', listener);
  }

  /** Pings the connection for messages, since only traffic shows that a connection has died. */
  async ping(): Promise<void> {
    await this.messages.ping();
  }

  /** Subscribes to a channel. Messages reach the listener once `subscribed` has resolved. */
  listen(channel: string, listener: (message: string) => void): { subscribed: Promise<unknown>; stop(): void } {
    const entry = this.listeners.get(channel) ?? {
      all: new Set(),
      subscribed: this.messages.subscribe(channel).catch(() => {}),
    };
    this.listeners.set(channel, entry);
    entry.all.add(listener);
    const stop = () => {
      if (!entry.all.delete(listener) || entry.all.size > 0) return;
      this.listeners.delete(channel);
      this.messages.unsubscribe(channel).catch(() => {});
    };
    return { subscribed: entry.subscribed, stop };
  }

  /** Defines a Lua script, and returns a function that runs it. */
  script<Result>(name: string, lua: string): (keys: string[], ...args: (string | number)[]) => Promise<Result> {
    this.commands.defineCommand(name, { lua });
    const defined = this.commands as unknown as Record<string, (...args: unknown[]) => Promise<Result>>;
    return (keys, ...args) => defined[name]!(keys.length, keys, args);
  }

  close(): void {
    this.closed = true;
    this.commands.disconnect();
    this.messages.disconnect();
  }
}
