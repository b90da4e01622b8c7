// The text of `--help` and `--help-all`. Every function here takes the width to wrap to, in columns.
import { GROUPS } from '../options/groups.js';
import type { Option } from '../options/option.js';
import { type CommandGroups, type CommandSpec, defaultOf, type UsageExample, usageOf } from './command.js';

const INDENT = '  ';
const GAP = '  ';
/** The first column of a list is at most this wide. A longer flag gets a line to itself. */
const MAX_TERM_WIDTH = 28;
/** If less than this is left for the second column, each description goes under its flag. */
const MIN_TEXT_WIDTH = 40;
const STACKED_INDENT = 6;

const ABOUT = 'Speculative decoding: language models answer faster, and say the same thing.';
const VARIABLES_NOTE =
  'Each flag can also be set by a variable, such as OUTRIDER_MAX_TOKENS for --max-tokens. The flag wins.';

/** A flag or a command, and what it does. */
type Row = readonly [term: string, text: string];

/** Joins pieces into lines of at most `width` characters. A piece that is longer than that gets a line to itself. */
function fill(pieces: readonly string[], width: number, separator = ' '): string[] {
  const lines: string[] = [];
  for (const piece of pieces) {
    const joined = `${lines.at(-1)}${separator}${piece}`;
    if (lines.length > 0 && joined.length <= width) lines[lines.length - 1] = joined;
    else lines.push(piece);
  }
  return lines;
}

/** Wraps at spaces, but keeps a default with its label. A list of choices that is too long is broken after its bars. */
function wrap(text: string, width: number): string[] {
  return fill(text.split(/(?<!\(default:) /), width).flatMap((line) => fill(line.split(/(?<=\|)/), width, ''));
}

/** Splits a command line at its spaces, except for those in double quotes. The quotes are kept. */
export function wordsOf(commandLine: string): string[] {
  return commandLine.match(/(?:"[^"]*"|\S)+/g) ?? [];
}

/** Lines end in a backslash, so that the command can still be pasted. A flag stays with its values where they fit. */
function wrapCommand(commandLine: string, width: number): string[] {
  if (commandLine.length <= width) return [commandLine];
  const room = width - INDENT.length - ' \\'.length;
  const pieces = commandLine.split(/ (?=--)/).flatMap((piece) => (piece.length <= room ? [piece] : wordsOf(piece)));
  return fill(pieces, room).join(` \\\n${INDENT}`).split('\n');
}

function examplesSection(examples: readonly UsageExample[], width: number): string[] {
  const room = width - INDENT.length;
  const lines = examples.flatMap(([purpose, commandLine], index) => [
    ...(index > 0 ? [''] : []),
    ...wrap(purpose, room - '# '.length).map((line) => `${INDENT}# ${line}`),
    ...wrapCommand(commandLine, room).map((line) => INDENT + line),
  ]);
  return ['Examples:', ...lines];
}

/** Lays out lists under their headings, in two columns that line up across all of them. An empty list is left out. */
function listSections(lists: readonly (readonly [heading: string, rows: readonly Row[]])[], width: number): string[][] {
  const termWidths = lists.flatMap(([, rows]) => rows.map(([term]) => term.length));
  const termWidth = Math.max(0, ...termWidths.filter((length) => length <= MAX_TERM_WIDTH));
  const beside = INDENT.length + termWidth + GAP.length;
  const isStacked = width - beside < MIN_TEXT_WIDTH;
  const margin = ' '.repeat(isStacked ? STACKED_INDENT : beside);
  const linesOf = ([term, text]: Row): string[] => {
    const textLines = wrap(text, width - margin.length).map((line) => margin + line);
    if (isStacked || term.length > termWidth) {
      const termLines = wrap(term, width - 2 * INDENT.length);
      return [...termLines.map((line, index) => INDENT.repeat(index > 0 ? 2 : 1) + line), ...textLines];
    }
    return textLines.with(0, (INDENT + term).padEnd(beside) + textLines[0]!.trimStart());
  };
  return lists
    .filter(([, rows]) => rows.length > 0)
    .map(([heading, rows]) => [`${heading}:`, ...rows.flatMap(linesOf)]);
}

function flagRow([name, option]: readonly [string, Option]): Row {
  const fallback = defaultOf(option);
  return [usageOf(name, option), fallback ? `${option.help} (default: ${fallback})` : option.help];
}

const page = (sections: readonly string[][]): string => `${sections.map((lines) => lines.join('\n')).join('\n\n')}\n`;

function commandPage(
  { name, summary, argument, examples }: CommandSpec,
  flags: readonly (readonly [heading: string, rows: readonly Row[]])[],
  closing: string,
  width: number,
): string {
  return page([
    wrap(`Usage: outrider ${name}${argument ? ` [${argument[0]}]` : ''} [flags]`, width),
    wrap(`${summary}.`, width),
    examplesSection(examples, width),
    ...listSections([['Argument', argument ? [argument] : []], ...flags], width),
    wrap(closing, width),
  ]);
}

/** A command's `--help`: its examples and its everyday flags. */
export function shortHelp(spec: CommandSpec, width: number): string {
  const { name, options, everyday } = spec;
  if (!everyday) return commandPage(spec, [['Flags', Object.entries(options).map(flagRow)]], VARIABLES_NOTE, width);
  const rows = everyday.map((flag) => flagRow([flag, options[flag]!]));
  const closing = `For all ${Object.keys(options).length} flags, run: outrider ${name} --help-all`;
  return commandPage(spec, [['Everyday flags', rows]], closing, width);
}

/** A command's `--help-all`: its examples, and every flag under its group's heading. */
export function fullHelp(spec: CommandSpec, width: number): string {
  const entries = Object.entries(spec.options);
  const flags = GROUPS.map(
    (group) => [group, entries.filter(([, option]) => option.group === group).map(flagRow)] as const,
  );
  return commandPage(spec, flags, VARIABLES_NOTE, width);
}

const PROGRAM_FLAGS: readonly Row[] = [
  ['-h, --help', 'Show the help'],
  ['-V, --version', 'Print the version'],
];

/** The help of `outrider` itself. It shows the first example of each command in the first group. */
export function programHelp(groups: CommandGroups, width: number): string {
  const examples = Object.values(groups)[0]!.map(({ examples }) => examples[0]);
  const commands = Object.entries(groups).map(
    ([heading, specs]) => [heading, specs.map(({ name, summary }): Row => [name, summary])] as const,
  );
  return page([
    wrap('Usage: outrider COMMAND [flags]', width),
    wrap(ABOUT, width),
    examplesSection(examples, width),
    ...listSections([...commands, ['Flags', PROGRAM_FLAGS]], width),
    [
      ...wrap("For a command's examples and everyday flags, run: outrider COMMAND --help", width),
      ...wrap('For all its flags, run: outrider COMMAND --help-all', width),
    ],
  ]);
}

/** The help of a word that starts several commands, such as `models`. */
export function familyHelp(word: string, members: readonly CommandSpec[], width: number): string {
  return page([
    wrap(`Usage: outrider ${word} COMMAND [flags]`, width),
    examplesSection(
      members.map(({ examples }) => examples[0]),
      width,
    ),
    ...listSections([['Commands', members.map(({ name, summary }): Row => [name, summary])]], width),
  ]);
}
