// An option is declared once. Its flag, its environment variable, its validation and its row in the
// reference all follow from the declaration.
import { z } from 'zod';
import { invalid } from '../errors.js';

export interface Option<T = unknown> {
  readonly schema: z.ZodType<T>;
  /** How the command line spells a value: none, one, a repeated flag, or several after one flag. */
  readonly kind: 'switch' | 'single' | 'repeated' | 'list';
  /** What a value must be, to follow "must be". */
  readonly expected: string;
  readonly placeholder: string;
  readonly numeric: boolean;
  /** Its value is never quoted in an error. */
  readonly secret?: boolean;
  readonly help: string;
  readonly fallback: T;
}

export type Options = Record<string, Option>;
export type Values<Table extends Options> = { [Name in keyof Table]: Table[Name]['fallback'] };

type Type<T> = Omit<Option<T>, 'help' | 'fallback'>;

export function option<T>(type: Type<T>, help: string, fallback: NoInfer<T>): Option<T>;
export function option<T>(type: Type<T>, help: string): Option<T | undefined>;
export function option<T>(type: Type<T>, help: string, fallback?: T): Option<T | undefined> {
  return { ...type, help, fallback };
}

export const toggle: Type<boolean> = {
  schema: z.boolean(),
  kind: 'switch',
  expected: 'true or false',
  placeholder: '',
  numeric: false,
};

export function text(placeholder: string): Type<string> {
  return { schema: z.string().min(1), kind: 'single', expected: 'text that is not empty', placeholder, numeric: false };
}

export function oneOf<const T extends string>(choices: readonly T[]): Type<T> {
  return { ...text(choices.join('|')), schema: z.enum(choices), expected: `one of ${choices.join(', ')}` };
}

export function whole(min: number, max = 2 ** 31 - 1): Type<number> {
  const expected = `a whole number from ${min} to ${max}`;
  return { schema: z.int().min(min).max(max), kind: 'single', expected, placeholder: 'N', numeric: true };
}

export function real(schema: z.ZodNumber, range: string): Type<number> {
  return { schema, kind: 'single', expected: `a number ${range}`, placeholder: 'X', numeric: true };
}

export function orAuto(type: Type<number>): Type<number | 'auto'> {
  const schema = z.union([z.literal('auto'), type.schema]);
  return { ...type, schema, expected: `auto or ${type.expected}`, placeholder: `${type.placeholder}|auto` };
}

/** Counts a list's or a map's entries before `schema` looks at any, since it reports on each one that is wrong. */
export function atMost<T>(entries: number, schema: z.ZodType<T>): z.ZodType<T> {
  const sizeOf = (value: unknown) =>
    Array.isArray(value) ? value.length : typeof value === 'object' && value ? Object.keys(value).length : 0;
  return z.custom((value) => sizeOf(value) <= entries).pipe(schema);
}

export function listOf<T>(type: Type<T>): Type<T[]> {
  return { ...type, schema: z.array(type.schema), kind: 'list' };
}

export function repeated<T>(type: Type<T>): Type<T[]> {
  return { ...listOf(type), kind: 'repeated' };
}

export function flagOf(name: string): string {
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

export function fieldOf(name: string): string {
  return flagOf(name).slice(2).replaceAll('-', '_');
}

export function variableOf(name: string): string {
  return `OUTRIDER_${fieldOf(name).toUpperCase()}`;
}

/** Checks what was given and fills in the rest. An error calls an option by `label`, and names the limit and the value. */
export function settle<Table extends Options>(
  table: Table,
  given: object,
  label: (name: string) => string,
): Values<Table> {
  const entries = Object.entries(table).map(([name, { schema, expected, fallback, secret }]) => {
    const value = (given as Record<string, unknown>)[name];
    if (value === undefined || schema.safeParse(value).success) return [name, value ?? fallback];
    const shown = (
      typeof value === 'number' || typeof value === 'bigint' ? String(value) : JSON.stringify(value)
    ).slice(0, 60);
    throw invalid(`${label(name)} must be ${expected}${secret ? '' : `, not ${shown}`}`, { param: label(name) });
  });
  return Object.fromEntries(entries);
}

/** A part of a table, in the order given. */
export function only<Table extends Options, Name extends keyof Table>(
  table: Table,
  ...names: Name[]
): Pick<Table, Name> {
  return Object.fromEntries(names.map((name) => [name, table[name]])) as Pick<Table, Name>;
}
