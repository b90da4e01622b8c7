import { expect, vi } from 'vitest';
import { toCommander } from '../../dist/cli/command.js';
import { COMMANDS } from '../../dist/cli/commands/index.js';
import { failureOf } from '../../dist/errors.js';

/**
 * Runs a command line in this process, expects it to be refused in one line, and returns that line. Nothing may be printed
 * before it, but for progress on standard error if `mayReport` is set. It uses the build, because a command may start its workers before it finds the fault.
 */
export async function refusalOf(args, { env = {}, mayReport = false } = {}) {
  const words = args.map(String);
  const spec = COMMANDS.find(({ name }) => `${words.join(' ')} `.startsWith(`${name} `));
  const { title } = process;
  const reports = vi.spyOn(console, 'error').mockImplementation(() => {});
  const outputs = [vi.spyOn(console, 'log'), vi.spyOn(process.stdout, 'write')];
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  try {
    const running = toCommander(spec)
      .exitOverride()
      .parseAsync(words.slice(spec.name.split(' ').length), { from: 'user' });
    const message = await running.then(
      () => undefined,
      (error) => failureOf(error).message,
    );
    expect(message, 'the refusal').toMatch(/^[^\n]+$/);
    expect((mayReport ? outputs : [...outputs, reports]).flatMap(({ mock }) => mock.calls)).toEqual([]);
    return message;
  } finally {
    process.title = title;
    vi.unstubAllEnvs();
    for (const printer of [...outputs, reports]) printer.mockRestore();
  }
}
