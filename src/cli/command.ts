import { Command, Option as Flag } from 'commander';
import { flagOf, type Option, type Options, settle, type Values, variableOf } from '../options/option.js';
import { parseWholeNumber } from '../options/seed.js';

/** What was typed, besides the options' values. */
export interface Invocation {
  readonly argument: string | undefined;
  /** Whether a flag or its variable set this option. */
  given(name: string): boolean;
  onCommandLine(name: string): boolean;
}

export interface CommandSpec<Table extends Options = Options> {
  /** One word, or a group's and then its own. */
  readonly name: string;
  /** What `ps` shows, if the process is not just a coordinator for this command. */
  readonly title?: string;
  readonly summary: string;
  readonly argument?: readonly [name: string, help: string];
  readonly options: Table;
  run(values: Values<Table>, invocation: Invocation): Promise<void>;
}

export function defineCommand<Table extends Options>(spec: CommandSpec<Table>): CommandSpec<Table> {
  return spec;
}

export function usageOf(name: string, { kind, placeholder }: Option): string {
  return kind === 'switch' ? flagOf(name) : `${flagOf(name)} <${placeholder}${kind === 'list' ? '...' : ''}>`;
}

/** Empty if there is no default worth showing. */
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
  const flag = new Flag(
    usageOf(name, option),
    defaultOf(option) ? `${option.help} (default: ${defaultOf(option)})` : option.help,
  );
  if (option.kind === 'switch') return flag;
  if (option.kind === 'single') return flag.argParser((text) => parse(option, text));
  return flag.argParser((text, earlier: unknown[] = []) => [...earlier, parse(option, text)]);
}

/** A flag wins over its environment variable, and that over the default. */
export function toCommander(spec: CommandSpec): Command {
  const command = new Command(spec.name.split(' ').at(-1)).description(spec.summary);
  if (spec.argument) command.argument(`[${spec.argument[0]}]`, spec.argument[1]);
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

/** The values of one table, out of a command's. */
export function pick<Table extends Options>(table: Table, values: Values<Table>): Values<Table> {
  return Object.fromEntries(Object.keys(table).map((name) => [name, values[name]])) as Values<Table>;
}
