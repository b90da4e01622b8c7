// What JSON Schema's keywords are, and how two schemas that both apply to a value become one.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { isJsonObject, type Json } from '../../model/files.js';

export const TYPES = ['object', 'array', 'string', 'number', 'integer', 'boolean', 'null'] as const;
export type JsonType = (typeof TYPES)[number];

const count = z.int().min(0);
const inner = z.custom<Json | boolean>((value) => typeof value === 'boolean' || isJsonObject(value));
const inners = z.array(inner).min(1);
/** Draft 4 has `exclusiveMinimum: true` beside `minimum`, and later drafts a number of its own. */
const exclusive = z.union([z.number(), z.boolean()]);

/** The keywords that limit values of one type, with what each may hold. */
const BY_TYPE = {
  object: {
    properties: z.custom<Json>(isJsonObject),
    required: z.array(z.string()),
    additionalProperties: inner,
    propertyNames: inner,
    minProperties: count,
    maxProperties: count,
  },
  array: {
    items: z.union([inner, inners]),
    prefixItems: inners,
    additionalItems: inner,
    minItems: count,
    maxItems: count,
  },
  string: { minLength: count, maxLength: count, pattern: z.string(), format: z.string() },
  number: { minimum: z.number(), maximum: z.number(), exclusiveMinimum: exclusive, exclusiveMaximum: exclusive },
};

/** The keywords that are enforced. Any that is neither here nor in `UNENFORCED`, such as `title`, limits nothing. */
export const ENFORCED = {
  ...BY_TYPE.object,
  ...BY_TYPE.array,
  ...BY_TYPE.string,
  ...BY_TYPE.number,
  type: z.union([z.enum(TYPES), z.array(z.enum(TYPES)).min(1)]),
  nullable: z.boolean(),
  enum: z.array(z.unknown()),
  const: z.unknown(),
  $ref: z.string(),
  allOf: inners,
  anyOf: inners,
  oneOf: inners,
};

/** A schema with only the keywords that are enforced, each holding what it should. */
export type Schema = { readonly [Name in keyof typeof ENFORCED]?: z.infer<(typeof ENFORCED)[Name]> | undefined };

/** The keywords that limit a value in a way that no grammar here can. */
export const UNENFORCED = new Set([
  '$dynamicRef',
  '$recursiveRef',
  'contains',
  'dependencies',
  'dependentRequired',
  'dependentSchemas',
  'if',
  'multipleOf',
  'not',
  'patternProperties',
  'unevaluatedItems',
  'unevaluatedProperties',
  'uniqueItems',
]);

/** Whether an unenforced keyword has a value that every text of our grammars meets anyway. */
export function asksNothing(keyword: string, schema: Json): boolean {
  const value = schema[keyword];
  if (keyword === 'multipleOf') return value === 1 && schema.type === 'integer';
  if (keyword === 'unevaluatedProperties') return value === true || isJsonObject(schema.properties);
  return keyword === 'uniqueItems' && value === false;
}

/** The types that the schema names. With none named, they are those that its keywords are about, or else all. */
export function typesOf(schema: Schema): readonly JsonType[] {
  if (schema.type) return [...[schema.type].flat(), ...(schema.nullable ? (['null'] as const) : [])];
  const implied = Object.entries(BY_TYPE).filter(([, keywords]) =>
    Object.keys(keywords).some((name) => name in schema),
  );
  return implied.length > 0 ? implied.map(([type]) => type as JsonType) : TYPES;
}

/** Returns the values that `const` and `enum` allow, or undefined if the schema has neither. */
export function listedValues(schema: Schema): readonly unknown[] | undefined {
  if (!('const' in schema)) return schema.enum;
  return (schema.enum ?? [schema.const]).filter((value) => isDeepStrictEqual(value, schema.const));
}

export function typeOfValue(value: unknown): JsonType {
  if (value === null) return 'null';
  if (Number.isInteger(value)) return 'integer';
  return Array.isArray(value) ? 'array' : (typeof value as JsonType);
}

/** The keywords of the schema that would limit this value. */
export function keywordsAbout(value: unknown, schema: Schema): string[] {
  const type = typeOfValue(value);
  const keywords: object = BY_TYPE[(type === 'integer' ? 'number' : type) as keyof typeof BY_TYPE] ?? {};
  return Object.keys(keywords).filter((name) => name in schema);
}

/** The types that are in both lists. An integer is a number too. */
export function commonTypes(a: readonly JsonType[], b: readonly JsonType[]): JsonType[] {
  const allows = (types: readonly JsonType[], type: JsonType) =>
    types.includes(type) || (type === 'integer' && types.includes('number'));
  return TYPES.filter((type) => allows(a, type) && allows(b, type));
}

/** What an object's schema asks of the value of this property. */
export function propertySchema({ properties = {}, additionalProperties = true }: Schema, name: string): unknown {
  return Object.hasOwn(properties, name) ? properties[name] : additionalProperties;
}

const both = (a: unknown, b: unknown) => (a === true ? b : b === true ? a : { allOf: [a, b] });

/** Joins the properties of two schemas, each held to what the other schema asks of it. */
function mergedProperties(a: Schema, b: Schema): Json {
  const names = new Set([a, b].flatMap(({ properties = {} }) => Object.keys(properties)));
  return Object.fromEntries([...names].map((name) => [name, both(propertySchema(a, name), propertySchema(b, name))]));
}

/** How to join two different values of a keyword. */
const JOINS: Record<string, (a: never, b: never) => unknown> = {
  required: (a: string[], b: string[]) => [...a, ...b],
  enum: (a: unknown[], b: unknown[]) => {
    const texts = new Set(b.map((value) => JSON.stringify(value)));
    return a.filter((value) => texts.has(JSON.stringify(value)));
  },
  additionalProperties: both,
  propertyNames: both,
  ...Object.fromEntries(['minimum', 'minLength', 'minItems', 'minProperties'].map((name) => [name, Math.max])),
  ...Object.fromEntries(['maximum', 'maxLength', 'maxItems', 'maxProperties'].map((name) => [name, Math.min])),
};

/**
 * Returns one schema for the values that fit both. Neither may have a `$ref` or an `allOf`. If two values of a keyword
 * cannot be joined, `onConflict` is called, and the first is kept.
 */
export function merge(a: Schema, b: Schema, onConflict: (keyword: string) => void): Schema {
  const merged: Json = { ...a, ...b, ...a };
  for (const name of Object.keys(b) as (keyof Schema)[]) {
    if (!(name in a) || ['type', 'nullable', 'properties'].includes(name) || isDeepStrictEqual(a[name], b[name]))
      continue;
    if (JOINS[name]) merged[name] = JOINS[name](a[name] as never, b[name] as never);
    else onConflict(name);
  }
  const isSplitTuple = (one: Schema, other: Schema) => one.prefixItems && !other.prefixItems && 'items' in other;
  if (isSplitTuple(a, b) || isSplitTuple(b, a)) onConflict('prefixItems');
  if (a.properties || b.properties) merged.properties = mergedProperties(a, b);
  if (a.type && b.type) Object.assign(merged, { type: commonTypes(typesOf(a), typesOf(b)), nullable: false });
  return merged;
}
