import { Command, Option as Flag } from 'commander';
import { invalid } from '../errors.js';
import { type GroupedOptions, inGroup } from '../options/groups.js';
import {
  flagOf,
  type Option,
  type Options,
  option,
  settle,
  toggle,
  type Values,
  variableOf,
} from '../options/option.js';
import { parseWholeNumber } from '../options/seed.js';

/** What the user gave a command, besides the options' values. */
export interface Invocation {
  readonly argument: string | undefined;
  /** Whether a flag or its variable set this option. */
  given(name: string): boolean;
  /** Whether a flag set this option. A variable does not count, since it may be meant for another command. */
  onCommandLine(name: string): boolean;
}

/** An example in the help: what it is for, and the whole command line. Words with spaces go in double quotes. */
export type UsageExample = readonly [purpose: string, commandLine: string];

export interface CommandSpec<Table extends GroupedOptions = GroupedOptions> {
  /** One word, or two such as `corpus build`. */
  readonly name: string;
  /** The process title that `ps` shows. The default is `outrider NAME (coordinator)`. */
  readonly title?: string;
  readonly summary: string;
  readonly argument?: readonly [name: string, help: string];
  readonly examples: readonly [UsageExample, ...UsageExample[]];
  readonly options: Table;
  /** The ten or so options that `--help` shows, in order. Without this list it shows them all. */
  readonly everyday?: readonly string[];
  run(values: Values<Table>, invocation: Invocation): Promise<void>;
}

/** Commands under the headings that `outrider --help` gives them. */
export type CommandGroups = Readonly<Record<string, readonly CommandSpec[]>>;

/** Infers the types of `run`'s values from the options, and checks that the everyday ones are among them. */
export function defineCommand<Table extends GroupedOptions>(
  spec: CommandSpec<Table> & { readonly everyday?: readonly NoInfer<keyof Table>[] },
): CommandSpec<Table> {
  return spec;
}

/** Declares `--json`. Each command says in `help` what it prints. */
export function jsonOption(help: string) {
  return inGroup('Input and output', { json: option(toggle, help, false) });
}

export const MODEL_ARGUMENT_HELP =
  'The same as --model: a Hugging Face id, a folder, a GGUF file, or OWNER/REPO:Q4_K_M';

/** The model of a command that takes it as its argument too. `flagged` is the value of `--model`. */
export function modelOf<Flagged>(flagged: Flagged, { argument, onCommandLine }: Invocation): string | Flagged {
  if (argument !== undefined && onCommandLine('model'))
    throw invalid('give the model as an argument or as --model, not both');
  return argument ?? flagged;
}

/** Spells a flag with its value's placeholder, as in `--max-tokens <N>`. */
export function usageOf(name: string, { kind, placeholder }: Option): string {
  return kind === 'switch' ? flagOf(name) : `${flagOf(name)} <${placeholder}${kind === 'list' ? '...' : ''}>`;
}

/** Returns an option's default as it would be typed, or nothing if it is unset, false or an empty list. */
export function defaultOf({ fallback }: Option): string {
  return fallback === undefined || fallback === false ? '' : [fallback].flat().join(' ');
}

/** Text that is not a number stays text, for the schema to refuse by name. */
function parse({ numeric }: Option, text: string): unknown {
  if (!numeric || text.trim() === '' || Number.isNaN(Number(text))) return text;
  return parseWholeNumber(text.trim()) ?? Number(text);
}

function fromVariable(option: Option, text: string): unknown {
  if (option.kind === 'switch') return { 1: true, true: true, 0: false, false: false }[text.toLowerCase()] ?? text;
  if (option.kind === 'single') return parse(option, text);
  return (option.kind === 'list' ? text.trim().split(/\s+/) : [text]).map((item) => parse(option, item));
}

function flagFor(name: string, option: Option): Flag {
  const flag = new Flag(usageOf(name, option));
  if (option.kind === 'switch') return flag;
  if (option.kind === 'single') return flag.argParser((text) => parse(option, text));
  return flag.argParser((text, earlier: unknown[] = []) => [...earlier, parse(option, text)]);
}

/** Makes the parser for one command. A flag wins over its environment variable, and the variable over the default. */
export function toCommander(spec: CommandSpec): Command {
  const command = new Command(spec.name.split(' ').at(-1));
  if (spec.argument) command.argument(`[${spec.argument[0]}]`);
  for (const [name, option] of Object.entries(spec.options)) command.addOption(flagFor(name, option));
  return command.action(() => {
    process.title = spec.title ?? `outrider ${spec.name} (coordinator)`;
    const typed = command.opts();
    const given = { ...typed };
    for (const [name, option] of Object.entries(spec.options)) {
      const text = process.env[variableOf(name)];
      if (text && !(name in typed)) given[name] = fromVariable(option, text);
    }
    const values = settle(spec.options, given, (name) => (name in typed ? flagOf(name) : variableOf(name)));
    return spec.run(values, {
      argument: command.args[0],
      given: (name) => name in given,
      onCommandLine: (name) => name in typed,
    });
  });
}

/** Picks the values of one table's options out of all the values of a command. */
export function pick<Table extends Options>(table: Table, values: Values<Table>): Values<Table> {
  return Object.fromEntries(Object.keys(table).map((name) => [name, values[name]])) as Values<Table>;
}
