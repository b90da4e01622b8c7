// Builds the `outrider` command from the commands' declarations, and runs it.
import { createRequire } from 'node:module';
import { Command, type Help } from 'commander';
import { type CommandGroups, toCommander } from './command.js';
import { fullHelp, programHelp, shortHelp } from './help.js';

/** The width of the help when the output is not a terminal. */
const DEFAULT_WIDTH = 80;

/** Puts one of Commander's errors on one line, in the form that Outrider's own have. */
function errorLine(message: string): string {
  const cause = message.replace(/^error: /, '').trim();
  return `outrider: ${cause.replaceAll('\n', ' ')}\n`;
}

/** Replaces the text of a command's help. Commander still knows every flag, and suggests any for a mistyped one. */
function setHelp(command: Command, format: (width: number) => string): Command {
  return command.configureHelp({ formatHelp: (_, { helpWidth }: Help) => format(helpWidth || DEFAULT_WIDTH) });
}

/** Runs the command that `args` name. It ends the process after it prints help, or an error in the flags' syntax. */
export async function runProgram(groups: CommandGroups, args: readonly string[]): Promise<void> {
  const program = new Command('outrider')
    .version(createRequire(import.meta.url)('../../package.json').version)
    .option('--help-all')
    .configureOutput({ outputError: (message, write) => write(errorLine(message)) });
  setHelp(program, (width) => programHelp(groups, width));
  for (const spec of Object.values(groups).flat()) {
    const help = (width: number) => (program.opts().helpAll ? fullHelp : shortHelp)(spec, width);
    const [first, second] = spec.name.split(' ');
    const parent = second ? setHelp(program.command(first!), help) : program;
    parent.addCommand(setHelp(toCommander(spec).copyInheritedSettings(program), help));
  }
  // Commander reads the program's own flags wherever they stand, before it has chosen a command.
  program.on('option:help-all', () => {
    const name = args.find((arg) => arg !== 'help' && !arg.startsWith('-'));
    (program.commands.find((command) => command.name() === name) ?? program).help();
  });
  await program.parseAsync(args, { from: 'user' });
}
