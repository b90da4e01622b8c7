import { expect, it } from 'vitest';
import { FairSemaphore } from '../../../src/concurrency/fair-semaphore.js';
import { FairShare } from '../../../src/coordinator/workers/fair-share.js';
import { range } from '../../support/random.js';

/** Each request is a name whose first letter is its key, how many sequences it has, and its priority. */
function shareOf(...requests) {
  const share = new FairShare();
  for (const [request, count, priority = 0] of requests)
    for (const _ of range(count)) share.waiting.add({ owner: request[0], request, priority });
  return share;
}

/** The requests that get these many places. With `alone`, each sequence ends before the next starts. */
function order(share, places, alone = false) {
  return range(places).map(() => {
    const next = share.first(share.waiting);
    share.start(next);
    if (alone) share.remove(next);
    return next.request;
  });
}

it('shares places between keys whatever their priorities, even when there is only one place', () => {
  for (const alone of [false, true])
    expect(order(shareOf(['a1', 9, -100], ['b1', 2, 100]), 6, alone)).toEqual(['a1', 'b1', 'a1', 'b1', 'a1', 'a1']);
});

it("orders a key's sequences by priority, and shares between its requests of one priority", () => {
  expect(order(shareOf(['a1', 9], ['a2', 2], ['a3', 2, -1], ['a4', 1, 1]), 7)).toEqual([
    'a3',
    'a3',
    'a1',
    'a2',
    'a1',
    'a2',
    'a1',
  ]);
});

it("lets a semaphore's owners take turns, keeps each under its limit, and forgets a waiter that gives up", async () => {
  const semaphore = new FairSemaphore(10, 6);
  const admitted = [];
  const acquire = (name, amount, signal) =>
    semaphore.acquire(name[0], signal, amount).then((release) => admitted.push(name) && release);
  const release = await acquire('a1', 6);
  const leaving = new AbortController();
  const left = acquire('a2', 1, leaving.signal);
  const later = [acquire('a3', 3), acquire('a4', 3), acquire('b1', 4), acquire('c1', 3)];
  leaving.abort(new Error('left'));
  await expect(left).rejects.toThrow('left');
  expect(admitted).toEqual(['a1', 'b1']);
  release();
  release();
  await later[3];
  expect(admitted).toEqual(['a1', 'b1', 'a3', 'c1']);
});
