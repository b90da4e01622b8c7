import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { SILENT } from '../../../src/model/settings.js';
import { loadAddon } from '../../../src/runtime/native/addon.js';
import { connectShards } from '../../../src/sharding/connect.js';
import { ShardFollower } from '../../../src/sharding/follower.js';
import { ShardLeader } from '../../../src/sharding/leader.js';
import { Inbox } from '../../../src/sharding/link.js';
import { SharedChannel } from '../../../src/sharding/shared-channel.js';
import { SocketLink } from '../../../src/sharding/socket-link.js';
import { scratch, sharedTiny, specOf } from '../../support/checkpoints.js';
import { seeded } from '../../support/random.js';

const isMapped = ({ name }) => fs.readFileSync('/proc/self/maps', 'utf8').includes(name);

async function listening(onSocket?) {
  const server = net.createServer(onSocket).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  return server;
}

/** The two ends of a real socket. With `slotValues`, they also share memory with slots of that size. */
async function linked(slotValues?) {
  const server = await listening();
  const dialled = net.connect(server.address().port, '127.0.0.1');
  const [[accepted]] = await Promise.all([once(server, 'connection'), once(dialled, 'connect')]);
  const [ours, theirs] = [new SocketLink('the shard', dialled), new SocketLink('the leader', accepted)];
  if (slotValues) {
    ours.channel = SharedChannel.create(slotValues);
    theirs.channel = SharedChannel.accept(ours.channel.offer);
  }
  onTestFinished(() => [ours, theirs].forEach((link) => void link.close()));
  return { ours, theirs, socketBytes: () => dialled.bytesWritten + accepted.bytesWritten };
}

describe.runIf(process.platform === 'linux')('shared memory between shards', () => {
  it.each([
    ['sockets alone', [undefined]],
    ['shared memory', [64]],
    ['slots that only some values fit', [8]],
    ['one shard on this host and two elsewhere', [undefined, 8, undefined]],
    ['three shards on this host', [64, 64]],
  ])('gives every shard the sum in order of rank, over %s', async (_, slots) => {
    const pairs = await Promise.all(slots.map(linked));
    const count = pairs.length + 1;
    const leader = new ShardLeader(pairs.map(({ ours }) => ours));
    onTestFinished(() => leader.close());
    const shards = [leader, ...pairs.map(({ theirs }, at) => new ShardFollower(theirs, { rank: at + 1, count }))];
    const random = seeded(1);
    const steps = [8, 9, 1, 64, 8, 8].map((length) => shards.map(() => new Float32Array(length).map(() => random())));
    const sums = steps.map((parts) => parts.reduce((sum, part) => sum.map((value, i) => value + part[i])));
    // Beginning a pass would also send a command, which only a follower with a model reads.
    leader.workingSince = performance.now();
    const [gathered] = await Promise.all(
      shards.map(async (shard, rank) => {
        for (const parts of steps) await shard.allReduce(parts[rank]);
        return shard.gather(Float32Array.of(rank, -rank - 1), 2);
      }),
    );
    expect(steps).toEqual(sums.map((sum) => shards.map(() => sum)));
    expect([...gathered]).toEqual([...shards.keys(), ...shards.map((_, rank) => -rank - 1)]);
    expect(pairs.map(({ socketBytes }) => socketBytes() === 0)).toEqual(slots.map((values) => values === 64));
  });

  it('ends a wait when time runs out or the socket closes, and then lets the memory go', async () => {
    const { ours, theirs } = await linked(8);
    const inbox = new Inbox(ours);
    ours.listen(
      () => {},
      (cause) => inbox.fail(new Error(cause)),
    );
    expect(await inbox.takeValues(1)).toBeUndefined();
    expect(isMapped(ours.channel.offer)).toBe(true);
    const waiting = inbox.takeValues(Infinity);
    theirs.close();
    await expect(waiting).rejects.toThrow('the connection closed');
    expect(isMapped(ours.channel.offer)).toBe(false);
  });

  it('gives up a group whose last pass was left unfinished', async () => {
    const leader = new ShardLeader([(await linked(8)).ours]);
    leader.begin([]);
    expect(() => leader.begin([])).toThrow('the shard was lost: it was left in an unfinished pass');
  });

  it('is private to its user, keeps its size, and is taken only by its name', () => {
    const channel = SharedChannel.create(8);
    const { offer } = channel;
    const file = fs.openSync(path.join(scratch(), 'other'), 'w+');
    onTestFinished(() => fs.closeSync(file));
    expect(fs.fstatSync(offer.descriptor)).toMatchObject({ nlink: 0, mode: fs.constants.S_IFREG | 0o600 });
    expect(() => fs.ftruncateSync(offer.descriptor, 0)).toThrow('EPERM');
    const others = [{ name: `outrider-${'0'.repeat(32)}` }, { descriptor: file }, { slotValues: 64 }, { pid: 2 ** 30 }];
    for (const other of others) expect(SharedChannel.accept({ ...offer, ...other })).toBeUndefined();
    channel.close();
    expect([SharedChannel.accept(offer), SharedChannel.create(2 ** 40)]).toEqual([undefined, undefined]);
  });

  it('is dropped by a leader whose shard does not take it, as one of an older release does not', async () => {
    let hello: { channel };
    const server = await listening(async (socket) => {
      const link = new SocketLink('the leader', socket);
      hello = await link.first(false);
      link.send({ report: { weightBytes: 1, cacheBytes: 0, peakCacheBytes: 0, peakMemoryBytes: 1 } });
    });
    const remote = { addresses: [`127.0.0.1:${server.address().port}`], credentials: {} };
    const [link] = await connectShards(specOf(sharedTiny('llama'), { shards: 2, remote }), SILENT);
    expect([link.channel, isMapped(hello.channel)]).toEqual([undefined, false]);
    link.close();
  });

  it('refuses to reach outside the memory, or into memory that is released', () => {
    const addon = loadAddon();
    const memory = addon.createShared('outrider-test', 16);
    expect(() => addon.writeShared(memory, 4, new Float32Array(4))).toThrow('lie within');
    expect(() => addon.readShared(memory, 2 ** 53, new Float32Array(1))).toThrow('lie within');
    expect(() => addon.signalShared(memory, 2, 1)).toThrow('must be aligned');
    addon.releaseShared(memory);
    expect(() => addon.waitShared(memory, 0, 0, 0)).toThrow('has been released');
  });
});
