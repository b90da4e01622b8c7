// In Redis a request is a hash (body, keep, state, job, holder, failure, tokens, counted) and a list, which is its log.
// `tokens` is valid only while `counted` equals the log's length. Each operation is one Lua script, so it is atomic.
import type { RequestState } from '../../../requests/request-state.js';
import type { RedisConnection } from '../../../services/redis/connection.js';
import {
  type Cursor,
  type LogPage,
  MAX_LIFE_MS,
  type NewRequest,
  newJob,
  PAGE_SIZE,
  type RequestProgress,
  type RequestStore,
  requestOf,
  type StopOrder,
} from './request-store.js';

const PRELUDE = `
local request, log = KEYS[1], KEYS[2]
local state, job, holder, keep, failure = unpack(redis.call('HMGET', request, 'state', 'job', 'holder', 'keep', 'failure'))
local function expire(ms)
  redis.call('PEXPIRE', request, ms)
  redis.call('PEXPIRE', log, ms)
end
local function page(index)
  local length, entries, size = redis.call('LLEN', log), {}, 0
  while index < length and size < ${PAGE_SIZE} do
    for _, entry in ipairs(redis.call('LRANGE', log, index, index + 15)) do
      if size >= ${PAGE_SIZE} then break end
      entries[#entries + 1] = entry
      size, index = size + #entry, index + 1
    end
  end
  return entries, math.min(index, length), length
end
local function makeIdle(newState)
  redis.call('HSET', request, 'state', newState)
  redis.call('HDEL', request, 'job')
  expire(keep)
end
`;

const SCRIPTS = {
  activate: `
    if not state then
      if ARGV[2] == '' then return false end
      redis.call('HSET', request, 'body', ARGV[2], 'keep', ARGV[3])
      redis.call('DEL', log)
      for at = 4, #ARGV do redis.call('RPUSH', log, ARGV[at]) end
    elseif state ~= 'paused' then
      return job
    end
    redis.call('HSET', request, 'state', 'queued', 'job', ARGV[1])
    expire(${MAX_LIFE_MS})
    return ARGV[1]`,
  read: `
    if not state then return false end
    local entries, index, length = page((holder or '') == ARGV[1] and tonumber(ARGV[2]) or 0)
    return {state, failure or '', holder or '', index, length, entries}`,
  progress: `
    if not state then return false end
    local tokens, counted = unpack(redis.call('HMGET', request, 'tokens', 'counted'))
    local current = tonumber(counted or 0) == redis.call('LLEN', log)
    return {state, failure or '', current and (tokens or '0') or ''}`,
  claim: `
    if job ~= ARGV[1] then return false end
    redis.call('HSET', request, 'state', 'running', 'holder', ARGV[2])
    return {redis.call('HGET', request, 'body'), (page(0))}`,
  append: `
    if state ~= 'running' or holder ~= ARGV[1] or redis.call('LLEN', log) ~= tonumber(ARGV[2]) then return 0 end
    if redis.call('RPUSH', log, ARGV[3]) == 1 then expire(${MAX_LIFE_MS}) end
    redis.call('HSET', request, 'tokens', ARGV[5], 'counted', ARGV[2] + 1)
    if ARGV[4] == '1' then makeIdle('completed') end
    redis.call('PUBLISH', request, '')
    return 1`,
  halt: `
    if not (job or state == 'paused') or (ARGV[3] ~= '' and ARGV[3] ~= job) then return false end
    redis.call('HSET', request, 'failure', ARGV[2])
    makeIdle(ARGV[1])
    redis.call('PUBLISH', request, '')
    if job then redis.call('PUBLISH', ARGV[4], job) end
    return job`,
};

/** The store that a cluster shares. */
export class RedisStore implements RequestStore {
  private readonly scripts;
  private readonly haltChannel: string;

  constructor(
    private readonly redis: RedisConnection,
    private readonly prefix: string,
  ) {
    this.haltChannel = `${prefix}:halted`;
    this.scripts = new Map(
      Object.entries(SCRIPTS).map(([name, lua]) => [name, redis.script(`outrider_${name}`, PRELUDE + lua)]),
    );
  }

  activate(request: NewRequest, log: readonly string[]): Promise<string | undefined> {
    const { id, body = '', keepMs } = request;
    return this.run('activate', id, [newJob(request), body, keepMs, ...log]);
  }

  async body(id: string): Promise<string | undefined> {
    return (await this.redis.commands.hget(this.key(id), 'body')) ?? undefined;
  }

  async read(id: string, cursor: Cursor): Promise<LogPage | undefined> {
    type Reply = [RequestState, string, string, number, number, string[]];
    const reply = await this.run<Reply>('read', id, [cursor.holder, cursor.index]);
    if (!reply) return undefined;
    const [state, failure, holder, index, length, entries] = reply;
    return { state, failure, entries, next: { holder, index }, more: index < length };
  }

  async progress(id: string): Promise<RequestProgress | undefined> {
    const reply = await this.run<[RequestState, string, string]>('progress', id, []);
    return reply && { state: reply[0], failure: reply[1], tokens: reply[2] === '' ? undefined : Number(reply[2]) };
  }

  async claim(job: string, holder: string): Promise<{ body: string; log: readonly string[] } | undefined> {
    const reply = await this.run<[string, string[]]>('claim', requestOf(job), [job, holder]);
    return reply && { body: reply[0], log: reply[1] };
  }

  async append(id: string, { holder, index }: Cursor, entry: string, last: boolean, tokens?: number): Promise<boolean> {
    return (await this.run('append', id, [holder, index, entry, Number(last), tokens ?? ''])) === 1;
  }

  halt(id: string, { state, failure = '', job = '' }: StopOrder): Promise<string | undefined> {
    return this.run('halt', id, [state, failure, job, this.haltChannel]);
  }

  watch(id: string, listener: () => void): { subscribed: Promise<unknown>; stop(): void } {
    return this.redis.listen(this.key(id), listener);
  }

  onHalt(listener: (job: string) => void): void {
    this.redis.listen(this.haltChannel, listener);
  }

  private key(id: string): string {
    return `${this.prefix}:request:${id}`;
  }

  private async run<Reply>(
    name: keyof typeof SCRIPTS,
    id: string,
    args: (string | number)[],
  ): Promise<Reply | undefined> {
    const reply = await this.scripts.get(name)!([this.key(id), `${this.key(id)}:log`], ...args);
    return (reply ?? undefined) as Reply | undefined;
  }
}
