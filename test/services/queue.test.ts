import { expect, it } from 'vitest';
import { InProcessQueue } from '../../src/services/queue.js';

it('admits in order, forgets a request that leaves, and refuses one past its depth', async () => {
  const queue = new InProcessQueue(1, 2);
  const [stays, leaves] = [new AbortController(), new AbortController()];
  const leave = await queue.enter(stays.signal);
  const order = [];
  const enter = (name, { signal }) => queue.enter(signal).then((next) => order.push(name) && next());
  const [gone, second] = [enter('gone', leaves), enter('second', stays)];
  await expect(enter('too many', stays)).rejects.toMatchObject({ code: 'RESOURCE_EXHAUSTED' });
  leaves.abort(new Error('left'));
  await expect(gone).rejects.toThrow('left');
  const third = enter('third', stays);
  expect(order).toEqual([]);
  leave();
  await Promise.all([second, third]);
  expect(order).toEqual(['second', 'third']);
});
