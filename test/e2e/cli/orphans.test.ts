import { describe, expect, it } from 'vitest';
import { SLOW_DRAFTER } from '../../support/cluster.js';
import { longModel } from '../../support/models.js';
import { anyAlive, descendants, launch, start, until } from '../../support/processes.js';

const model = await longModel();

describe('a command with workers of its own', () => {
  const drafting = ['--draft', SLOW_DRAFTER, '--tree-size', 1];
  const args = ['generate', 'x', '--model', model, '--threads', 1, ...drafting, '--max-tokens', 3900, '--ignore-eos'];

  it.each([
    ['Ctrl-C', () => start(args, { detached: true }), (pid) => process.kill(-pid, 'SIGINT')],
    ['SIGTERM', () => start(args), (pid) => process.kill(pid, 'SIGTERM')],
    ['a killed parent', () => start(args), (pid) => process.kill(pid, 'SIGKILL')],
    ['a killed npm', () => launch('npm', ['start', '-s', '--', ...args]), (pid) => process.kill(pid, 'SIGKILL')],
  ])('leaves none behind after %s', async (_, begin, interrupt) => {
    const run = begin();
    await until(() => run.stdout !== '');
    const family = descendants(run.child.pid);
    expect(family.map(({ title }) => title)).toEqual(
      expect.arrayContaining(['outrider draft-worker', 'outrider target-worker']),
    );
    interrupt(run.child.pid);
    await until(() => !anyAlive(family.map(({ pid }) => pid)));
    expect((await run.ended).code).not.toBe(0);
  });
});
