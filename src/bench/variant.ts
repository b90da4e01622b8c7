// A variant is a configuration from one line of a --variants file, for comparisons that are not every combination of lists.
import { invalid } from '../errors.js';
import { isJsonObject } from '../model/files.js';
import { GENERATION_OPTIONS, TREE_OPTIONS } from '../options/generation.js';
import { ACCEPT_OPTIONS } from '../options/methods.js';
import { flagOf, type Options, only, option, settle, text, type Values } from '../options/option.js';
import { STACK_OPTIONS } from '../options/stack.js';

const STACK = {
  ...only(
    STACK_OPTIONS,
    'engine',
    'draft',
    'draftPrecision',
    'corpus',
    'draftMemoryMb',
    'spectraPool',
    'spectraWithout',
  ),
  ...only(STACK_OPTIONS, 'costModel', 'router', 'routeBy', 'routeThreshold'),
};
const METHOD = { ...TREE_OPTIONS, ...ACCEPT_OPTIONS };
const OWN = { name: option(text(''), ''), temperature: GENERATION_OPTIONS.temperature };

/** What a contestant asks for in each request. */
export type RequestMethod = Partial<Values<typeof METHOD>>;

export interface BenchVariant extends Partial<Values<typeof OWN>> {
  /** The options of its workers. Variants that agree on these share one stack. */
  readonly stack: Partial<Values<typeof STACK>>;
  readonly method: RequestMethod;
}

/** Validates a line, whose keys are flags' names without the dashes in front. */
export function parseVariant(line: unknown, place: string): BenchVariant {
  if (!isJsonObject(line)) throw invalid(`${place}: a line must be an object`);
  const keyOf = (name: string) => flagOf(name).slice(2);
  const keys = Object.keys({ ...OWN, ...STACK, ...METHOD }).map(keyOf);
  const unknown = Object.keys(line).find((key) => !keys.includes(key));
  if (unknown !== undefined) throw invalid(`${place}: ${JSON.stringify(unknown)} is not one of ${keys.join(', ')}`);
  const given = <Table extends Options>(table: Table) => {
    const entries = Object.keys(table).flatMap((name) => (keyOf(name) in line ? [[name, line[keyOf(name)]]] : []));
    settle(table, Object.fromEntries(entries), (name) => `${place}: ${keyOf(name)}`);
    return Object.fromEntries(entries) as Partial<Values<Table>>;
  };
  const shown = Object.entries(line).map((entry) => entry.join(' '));
  return { name: shown.join(', '), ...given(OWN), stack: given(STACK), method: given(METHOD) };
}
