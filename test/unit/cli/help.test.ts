import { afterEach, describe, expect, it, vi } from 'vitest';
import { COMMAND_GROUPS, COMMANDS } from '../../../src/cli/commands/index.js';
import { wordsOf } from '../../../src/cli/help.js';
import { runProgram } from '../../../src/cli/program.js';
import { flagOf } from '../../../src/options/option.js';

const { title } = process;
const { isTTY, columns } = process.stdout;
afterEach(() => {
  process.title = title;
});

class Exit extends Error {}

/** Runs the real parser on a terminal of this width, or on none. A command only records the values that it got. */
async function outrider(args, width?) {
  const result = { stdout: '', stderr: '', code: undefined, ran: undefined };
  const recording = (spec) => ({
    ...spec,
    async run(values, { argument }) {
      result.ran = { name: spec.name, values, argument };
    },
  });
  const groups = Object.entries(COMMAND_GROUPS).map(([heading, specs]) => [heading, specs.map(recording)]);
  Object.assign(process.stdout, { isTTY: width !== undefined, columns: width });
  for (const stream of ['stdout', 'stderr']) {
    vi.spyOn(process[stream], 'write').mockImplementation((text) => {
      result[stream] += text;
      return true;
    });
  }
  vi.spyOn(process, 'exit').mockImplementation((code) => {
    result.code = code;
    throw new Exit();
  });
  try {
    await runProgram(Object.fromEntries(groups), args);
  } catch (error) {
    if (!(error instanceof Exit)) throw error;
  } finally {
    vi.restoreAllMocks();
    Object.assign(process.stdout, { isTTY, columns });
  }
  return result;
}

async function helpOf(args, width?) {
  const { stdout, ...rest } = await outrider(args, width);
  expect(rest).toEqual({ stderr: '', code: 0, ran: undefined });
  return stdout;
}

const flagsIn = (help) => help.match(/(?<=^ {2})--[\w-]+/gm);
const longestLine = (help) => Math.max(...help.split('\n').map(({ length }) => length));

/** The arguments of each example, as a shell would pass them. */
function examplesIn(help) {
  const lines = help.replaceAll('\\\n', '').match(/(?<=^ {2}outrider ).*/gm);
  return lines.map((line) => wordsOf(line).map((word) => word.replaceAll('"', '')));
}

describe.each(COMMANDS)('the help of $name', ({ name, options, examples }) => {
  const command = name.split(' ');
  const flags = Object.keys(options).map(flagOf);

  it('lists every flag exactly once under --help-all', async () => {
    expect(flagsIn(await helpOf([...command, '--help-all'])).sort()).toEqual(flags.toSorted());
  });

  it('shows examples and then at most a dozen flags, and ends with the way to any others', async () => {
    const help = await helpOf([...command, '--help']);
    expect(help).toMatch(/^Examples:\n.*^(Everyday flags|Flags):/ms);
    expect(flagsIn(help).length).toBeLessThanOrEqual(12);
    expect(help.endsWith(`outrider ${name} --help-all\n`)).toBe(flagsIn(help).length < flags.length);
    expect(await helpOf([...command, '-h'])).toBe(help);
    expect(await helpOf(['help', ...command])).toBe(help);
  });

  it.each([50, 60, 80, 140])('fits a terminal of %i columns, and loses no word', async (width) => {
    const bare = (help) => help.replace(/[\s\\#]/g, '');
    for (const flag of ['--help', '--help-all']) {
      const help = await helpOf([...command, flag], width);
      expect(longestLine(help)).toBeLessThanOrEqual(width);
      expect(bare(help)).toBe(bare(await helpOf([...command, flag], 1000)));
    }
  });

  it('prints examples that the parser takes, even once they are wrapped', async () => {
    const printed = examplesIn(await helpOf([...command, '--help'], 60));
    expect(printed).toHaveLength(examples.length);
    for (const args of printed) expect(await outrider(args)).toMatchObject({ stderr: '', ran: { name } });
  });
});

it('wraps at 80 columns when there is no terminal, and uses all of a wide one', async () => {
  expect(await helpOf(['serve', '--help'])).toBe(await helpOf(['serve', '--help'], 80));
  expect(longestLine(await helpOf(['serve', '--help-all'], 140))).toBeGreaterThan(130);
});

it('lists each flag under its heading, with its default', async () => {
  const sections = (await helpOf(['serve', '--help-all'], 200)).split('\n\n');
  const under = (heading) => sections.find((section) => section.startsWith(`${heading}:`));
  expect(flagsIn(under('Cluster'))).toEqual(['--redis', '--cluster', '--advertise']);
  expect(under('Serving')).toMatch(/--grpc-port <N> .* \(default: 50051\)$/m);
});

it("opens outrider's own help with examples, and lists every command once", async () => {
  const help = await helpOf(['--help'], 60);
  expect(examplesIn(help).map(([name]) => name)).toEqual(['chat', 'generate', 'serve', 'demo', 'bench']);
  const commands = help.slice(help.indexOf('Everyday commands:')).match(/(?<=^ {2})[a-z][a-z-]*( [a-z]+)?/gm);
  expect(commands).toEqual(COMMANDS.map(({ name }) => name));
  expect(longestLine(help)).toBeLessThanOrEqual(60);
  expect(await helpOf(['--help-all'], 60)).toBe(help);
});

it('suggests a flag that the short help leaves out, and a command', async () => {
  expect(flagsIn(await helpOf(['serve', '--help']))).not.toContain('--exit-layer');
  expect(await outrider(['serve', '--exit-layr', '3'])).toMatchObject({
    code: 1,
    stderr: "outrider: unknown option '--exit-layr' (Did you mean --exit-layer?)\n",
  });
  expect((await outrider(['serv'])).stderr).toContain('Did you mean serve?');
});

it('takes --help-all after -- as a prompt', async () => {
  expect((await outrider(['generate', '--', '--help-all'])).ran.argument).toBe('--help-all');
});
