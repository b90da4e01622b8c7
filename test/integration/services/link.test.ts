import { once } from 'node:events';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, it } from 'vitest';
import { LinkDirection } from '../../../src/services/link/link-direction.js';
import { parseProfile } from '../../../src/services/link/profile.js';
import { SimulatedLink } from '../../../src/services/link/simulated-link.js';
import { range } from '../../support/random.js';

const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;

/** Of small packets, far apart. */
function delays(profile, count = 20_000, direction = 0) {
  const lane = new LinkDirection(parseProfile(profile), direction);
  return range(count).map((at) => lane.arrival(1000 * at, 10) - 1000 * at);
}

it("has the paper's profiles, which settings change", () => {
  expect(parseProfile('4G')).toMatchObject({ rate: 20, delay: 21, jitter: 19, loss: 0.1 });
  const outages = [
    { start: 1.5, length: 2 },
    { start: 9, length: 1 },
  ];
  expect(parseProfile('5g, loss=2,outage=1.5+2,outage=9+1')).toMatchObject({ delay: 10, jitter: 10, loss: 2, outages });
  for (const text of ['3g', '', 'delay=-1', 'outage=3', 'constructor=1'])
    expect(() => parseProfile(text)).toThrow(/a network is made of 4g, 5g, rate=/);
  expect(() => parseProfile('rate=0')).toThrow(/rate must be from 0.01/);
});

describe('a lane', () => {
  it('delays packets by a normal variable that is cut off at 0', () => {
    const wide = delays('delay=100,jitter=19');
    expect(mean(wide)).toBeCloseTo(100, 0);
    expect(Math.sqrt(mean(wide.map((ms) => (ms - 100) ** 2)))).toBeCloseTo(19, 0);
    // Φ(−21/19)
    expect(mean(delays('delay=21,jitter=19').map((ms) => Number(ms === 0)))).toBeCloseTo(0.1345, 2);
  });

  it('carries its rate, less the headers', () => {
    const lane = new LinkDirection(parseProfile('rate=20'), 0);
    expect(
      range(1000)
        .map(() => lane.arrival(0, 1448))
        .at(-1),
    ).toBeCloseTo((1000 * 1500 * 8) / 20e3);
  });

  it('stalls a lost packet for a timeout', () => {
    const lost = delays('delay=10,loss=2').filter((ms) => ms > 10);
    expect(lost.length / 20_000).toBeCloseTo(0.02, 2);
    expect(Math.min(...lost)).toBe(10 + 220);
  });

  it('is fixed by its seed and direction', () => {
    expect(delays('4g,seed=3', 9)).toEqual(delays('4g,seed=3', 9));
    expect(delays('4g,seed=3', 9)).not.toEqual(delays('4g,seed=4', 9));
    expect(delays('4g,seed=3', 9)).not.toEqual(delays('4g,seed=3', 9, 1));
  });
});

// A busy machine can only make these slower, so they bound times from below.
describe('over sockets', () => {
  const closers = [];
  afterEach(() => closers.splice(0).map((close) => close()));

  async function echoOver(profile) {
    const server = net.createServer({ allowHalfOpen: true }, (socket) => socket.on('error', () => {}).pipe(socket));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const link = new SimulatedLink(profile);
    const port = Number((await link.open(`127.0.0.1:${server.address().port}`)).split(':')[1]);
    const socket = net.connect(port, '127.0.0.1').on('error', () => {});
    closers.push(() => [socket.destroy(), link.close(), server.close()]);
    const ping = async () => {
      const start = performance.now();
      socket.write('x');
      await once(socket, 'data');
      return performance.now() - start;
    };
    return { link, socket, ping };
  }

  it('takes the delay each way', async () => {
    const { ping } = await echoOver('delay=30');
    expect(await ping()).toBeGreaterThan(116);
    expect(await ping()).toBeGreaterThan(57);
  });

  it('keeps every byte in order at its rate, through jitter and loss, and counts them', async () => {
    const { link, socket } = await echoOver('rate=50,delay=5,jitter=5,loss=0.1');
    const [data, start] = [Buffer.from(Uint32Array.from(range(750_000)).buffer), performance.now()];
    expect((await buffer(socket.end(data))).equals(data)).toBe(true);
    expect(performance.now() - start).toBeGreaterThan((8 * data.length) / 50e3);
    expect(link.bytes).toEqual({ up: data.length, down: data.length });
  });

  it('holds everything through an outage, whether planned or not', async () => {
    const { link, ping } = await echoOver('outage=0+0.2');
    expect(await ping()).toBeGreaterThan(195);
    link.cut();
    const answer = ping();
    expect(await Promise.race([answer, sleep(100, 'held')])).toBe('held');
    link.restore();
    await answer;
  });
});
