import type { Option, Options } from './option.js';

/** The headings under which `--help-all` and docs/options.md list the flags, in their order there. */
export const GROUPS = [
  'Input and output',
  'Model',
  'Training',
  'Benchmarks',
  'Load tests',
  'Sampling',
  'Beam search',
  'Drafting',
  'Using a server',
  'Edge clients',
  'Serving',
  'Limits and timeouts',
  'Cluster',
  'Security',
  'Devices and shards',
  'Research methods',
] as const;
export type Group = (typeof GROUPS)[number];

export type GroupedOption<T = unknown> = Option<T> & { readonly group: Group };
/** A command takes only this kind of table, so a flag that has no heading in the help does not compile. */
export type GroupedOptions = Record<string, GroupedOption>;

/** Puts every option of a table under one heading. */
export function inGroup<Table extends Options>(
  group: Group,
  table: Table,
): { [Name in keyof Table]: GroupedOption<Table[Name]['fallback']> };
export function inGroup(group: Group, table: Options): GroupedOptions {
  return Object.fromEntries(Object.entries(table).map(([name, option]) => [name, { ...option, group }]));
}
