// Translates a JSON Schema into EBNF. Every text of the grammar fits the schema. The reverse does not hold: the text has
// little white space, has its properties in the schema's order, and has no others beside those that are named.
//
// XGrammar has a translator too, but in the version that runs in Node.js it lets invalid texts through: 129 for a
// maximum of 120, a bare quote in a string with a pattern, and anything at all for a keyword that it does not know.
import { spacedJson } from '../../model/text/spaced-json.js';
import { ANY_INTEGER, ANY_NUMBER, type Bound, numberBetween } from './numbers.js';
import { RegexFault, regexInJson } from './regex.js';
import { EMPTY, either, literal, type Rules, repeat } from './rules.js';
import {
  commonTypes,
  type JsonType,
  keywordsAbout,
  listedValues,
  propertySchema,
  type Schema,
  typeOfValue,
  typesOf,
} from './schema-keywords.js';
import { SchemaReader, type SchemaSource } from './schema-reader.js';
import { patternOfFormat, UNENFORCED_FORMATS } from './string-formats.js';
import { stringOfLength } from './strings.js';

const MAX_DEPTH = 100;
/** The largest `minItems` or `minLength`. A larger `maxItems` or `maxProperties` is taken to be this. */
const MAX_COUNT = 100_000;
const MAX_ALTERNATIVES = 500;

/** An expression, or undefined if no value fits. */
type Values = string | undefined;

/** Where a part of the schema is, and how it was reached. */
interface Place {
  /** Its JSON pointer, for errors. */
  readonly pointer: string;
  readonly depth: number;
  /** The references that have been followed since the text last had a choice. To meet one again is never to end. */
  readonly unavoidable: readonly string[];
}

function inside({ pointer, depth, unavoidable }: Place, step: string, isOptional: boolean): Place {
  return { pointer: `${pointer}/${step}`, depth: depth + 1, unavoidable: isOptional ? [] : unavoidable };
}

function anyOf(alternatives: readonly Values[]): Values {
  const possible = alternatives.filter((each) => each !== undefined);
  return possible.length > 0 ? either(possible) : undefined;
}

/**
 * A space, or a new line with its indent. Where the schema leaves the model to choose names, it must be free to lay them out
 * too: denied the line break that it wants after a brace, it takes an unlikely token and writes a broken name.
 */
const GAP = '(" " | "\\n" [ \\t]{0,16})';

/** From `min` to `max` items with commas between them. */
function listOf(item: Values, min: number, max: number, comma = '", "'): Values {
  if (item === undefined || max === 0) return min === 0 ? EMPTY : undefined;
  if (min > max) return undefined;
  const items = `${item} ${repeat(`${comma} ${item}`, Math.max(0, min - 1), max < Infinity ? Math.min(max, MAX_COUNT) - 1 : max)}`;
  return min === 0 ? `(${items})?` : items;
}

function boundsOf(inclusive: number | undefined, exclusive: number | boolean | undefined): Bound[] {
  return [
    ...(inclusive === undefined ? [] : [{ value: inclusive, isExclusive: exclusive === true }]),
    ...(typeof exclusive === 'number' ? [{ value: exclusive, isExclusive: true }] : []),
  ];
}

class SchemaTranslator {
  private readonly reader: SchemaReader;
  /** Keys the rules of this schema's references, which another schema of the same grammar may spell alike. */
  private readonly references = new Map<unknown, object>();

  constructor(
    private readonly rules: Rules,
    source: SchemaSource,
  ) {
    this.reader = new SchemaReader(source);
  }

  /** As `values`, for a part that must allow some. */
  someValues(part: unknown, place: Place): string {
    const values = this.values(part, place);
    if (values === undefined) throw this.reader.fault(place.pointer, 'no value that can be written fits the schema');
    return values;
  }

  private values(part: unknown, place: Place): Values {
    const { reader, rules } = this;
    if (place.depth > MAX_DEPTH)
      throw reader.fault(place.pointer, `it is nested over ${MAX_DEPTH} deep, which is the limit`);
    const schema = reader.keywordsOf(part, place.pointer);
    if (Object.keys(schema).length === 0) return rules.named('any value', () => this.ofTypes({}, place)!);
    if (schema.$ref === undefined && !schema.allOf) return this.flatValues(schema, place);
    // A schema can contain itself only through a reference, so these parts get rules that may be used before they end.
    const text = JSON.stringify(schema);
    if (place.unavoidable.includes(text))
      throw reader.fault(place.pointer, '"$ref" must always contain itself, so no value ends');
    if (!this.references.has(text)) this.references.set(text, {});
    const inner = { ...place, pointer: schema.$ref ?? place.pointer, unavoidable: [...place.unavoidable, text] };
    return rules.named(this.references.get(text), () => {
      const values = this.flatValues(reader.flatten(schema, place.pointer), inner);
      if (values === undefined) throw reader.fault(inner.pointer, 'no value that can be written fits the schema');
      return values;
    });
  }

  /** The values of a schema that has no `$ref` and no `allOf`. */
  private flatValues(schema: Schema, place: Place): Values {
    const keyword = schema.oneOf ? 'oneOf' : 'anyOf';
    const { [keyword]: parts, ...others } = schema;
    if (!parts) return listedValues(schema) ? this.listed(schema, place) : this.ofTypes(schema, place);
    const { reader } = this;
    const { pointer } = place;
    if (parts.length > MAX_ALTERNATIVES)
      reader.cannotEnforce(keyword, pointer, `it has over ${MAX_ALTERNATIVES} parts`);
    const { nullable, ...shared } = others;
    const given = Object.keys(shared).length === 0 ? parts : parts.map((part) => ({ allOf: [shared, part] }));
    const flat = (part: unknown) => reader.flatten(reader.keywordsOf(part, pointer), pointer);
    const joined =
      keyword === 'oneOf' && parts.length <= MAX_ALTERNATIVES ? reader.madeDisjoint(given, pointer) : given;
    const alternatives = joined.map((part, index) => {
      const inner = inside(place, `${keyword}/${index}`, parts.length > 1);
      // Beside the other keywords, some of the parts may allow nothing, as a `$ref` may not.
      const isPlain = joined === parts || JSON.stringify(part).includes('"$ref"');
      return isPlain ? this.values(part, inner) : this.flatValues(flat(part), inner);
    });
    return anyOf([...alternatives, nullable ? '"null"' : undefined]);
  }

  /** The values of an `enum` or a `const` that also meet the schema's other keywords. */
  private listed(schema: Schema, { pointer }: Place): Values {
    const { minLength = 0, maxLength = Infinity, minimum = -Infinity, maximum = Infinity } = schema;
    const checked = ['minLength', 'maxLength', 'minimum', 'maximum', 'format'];
    const fits = (value: unknown) => {
      if (
        schema.type &&
        commonTypes(typesOf(schema), [typeOfValue(value)]).every((type) => type !== typeOfValue(value))
      )
        return false;
      for (const keyword of keywordsAbout(value, schema).filter((name) => !checked.includes(name)))
        this.reader.cannotEnforce(keyword, pointer, 'it stands beside "enum" or "const"');
      if (typeof value === 'string') return [...value].length >= minLength && [...value].length <= maxLength;
      if (Number.isInteger(value) && !Number.isSafeInteger(value))
        this.reader.cannotEnforce('enum', pointer, 'a whole number of 2^53 or more would be rounded');
      return typeof value !== 'number' || (value >= minimum && value <= maximum);
    };
    return anyOf(
      listedValues(schema)!
        .filter(fits)
        .map((value) => literal(spacedJson(value))),
    );
  }

  private ofTypes(schema: Schema, place: Place): Values {
    const types = typesOf(schema);
    const inner = types.length > 1 ? { ...place, unavoidable: [] } : place;
    const forms: Record<JsonType, () => Values> = {
      object: () => this.object(schema, inner),
      array: () => this.array(schema, inner),
      string: () => this.string(schema, inner),
      number: () => this.number(schema, false),
      integer: () => (types.includes('number') ? undefined : this.number(schema, true)),
      boolean: () => '("true" | "false")',
      null: () => '"null"',
    };
    const values = anyOf(types.map((type) => forms[type]()));
    return values && this.rules.define(values);
  }

  private number(schema: Schema, isInteger: boolean): Values {
    const lower = boundsOf(schema.minimum, schema.exclusiveMinimum);
    const upper = boundsOf(schema.maximum, schema.exclusiveMaximum);
    if (lower.length + upper.length > 0) return numberBetween(lower, upper, isInteger);
    return isInteger ? ANY_INTEGER : ANY_NUMBER;
  }

  private string(
    { minLength: min = 0, maxLength: max = Infinity, pattern, format = '' }: Schema,
    place: Place,
  ): Values {
    const { reader } = this;
    if (min > max || min > MAX_COUNT) return undefined;
    // Where both are given, the pattern is the exact form of what the format names.
    const source = pattern ?? patternOfFormat(format, max);
    if (source === undefined) {
      if (UNENFORCED_FORMATS.has(format)) reader.cannotEnforce('format', place.pointer, `${format} is not supported`);
      return stringOfLength(this.rules, { min, max });
    }
    const keyword = pattern === undefined ? 'format' : 'pattern';
    try {
      const body = regexInJson(source, { min, max });
      if (!body)
        reader.cannotEnforce(
          max < Infinity ? 'maxLength' : 'minLength',
          place.pointer,
          `it stands beside this "${keyword}"`,
        );
      return `"\\"" ${body ?? regexInJson(source, { min: 0, max: Infinity })} "\\""`;
    } catch (error) {
      if (!(error instanceof RegexFault)) throw error;
      reader.cannotEnforce(keyword, place.pointer, error.message);
      return this.string({ minLength: min, maxLength: max, format: pattern === undefined ? '' : format }, place);
    }
  }

  private array(schema: Schema, place: Place): Values {
    const { minItems: min = 0, maxItems: max = Infinity, items = true, additionalItems = true } = schema;
    // Before draft 2020-12, a tuple is a list in `items`.
    const tuple = (Array.isArray(items) ? items : (schema.prefixItems ?? [])).slice(0, max);
    if (min > max || min > MAX_COUNT) return undefined;
    const others = Array.isArray(items) ? additionalItems : items;
    const other = this.values(others, inside(place, 'items', min <= tuple.length));
    const item = other && this.rules.define(other);
    if (tuple.length === 0 && others === true) return this.laidOut('[', item, min, max, ']');
    if (tuple.length === 0) {
      const list = listOf(item, min, max);
      // A model that has written a bare bracket means to break the line next, and writes nonsense if not even a space may follow.
      return list && `"[" " "? ${list} "]"`;
    }
    const fixed = tuple.map((part, index) => this.someValues(part, inside(place, `prefixItems/${index}`, false)));
    const more =
      others === true && min <= tuple.length
        ? EMPTY
        : listOf(item, Math.max(1, min - tuple.length), max - tuple.length);
    if (min > tuple.length && more === undefined) return undefined;
    const rest = more === undefined || more === EMPTY ? '' : `(", " ${more})${min > tuple.length ? '' : '?'}`;
    return `"[" ${fixed.join(' ", " ')} ${rest} "]"`;
  }

  private object(schema: Schema, place: Place): Values {
    const { reader, rules } = this;
    const { properties, minProperties: min = 0, maxProperties: max = Infinity } = schema;
    const required = new Set(schema.required);
    const names = [...new Set([...Object.keys(properties ?? {}), ...required])];
    // Pydantic writes `properties: {}` for a model with no fields, and adds `additionalProperties` if it allows others.
    if (names.length === 0 && (!properties || schema.additionalProperties)) return this.map(schema, place);
    const { type: _, ...nameLimits } = reader.keywordsOf(schema.propertyNames ?? true, place.pointer);
    const allowed = listedValues(nameLimits);
    const namesFit =
      Object.keys(nameLimits).length === Number(Boolean(allowed && names.every((name) => allowed.includes(name))));
    if (!namesFit) reader.cannotEnforce('propertyNames', place.pointer, 'it stands beside named properties');
    if (min > required.size) reader.cannotEnforce('minProperties', place.pointer, 'fewer properties are required');
    if (max < names.length) reader.cannotEnforce('maxProperties', place.pointer, 'more properties are named');

    // Working back from the last property, `first` is what may follow the brace, and `later` what may follow a value.
    let first = EMPTY;
    let later = EMPTY;
    const members = names.map((name) => {
      const isOptional = !required.has(name);
      const value = this.values(propertySchema(schema, name), inside(place, `properties/${name}`, isOptional));
      return { isOptional, member: value && rules.define(`${literal(`${JSON.stringify(name)}: `)} ${value}`) };
    });
    for (const { isOptional, member } of members.reverse()) {
      if (member === undefined && !isOptional) return undefined;
      if (member === undefined) continue;
      if (isOptional) later = rules.define(later);
      first = isOptional ? rules.define(`${member} ${later} | ${first}`) : `${member} ${later}`;
      later = isOptional ? `(", " ${member})? ${later}` : `", " ${member} ${later}`;
    }
    return `"{" ${first} "}"`;
  }

  /** An object whose schema names no properties. */
  private map(schema: Schema, place: Place): Values {
    const {
      additionalProperties = true,
      propertyNames = true,
      minProperties: min = 0,
      maxProperties: max = Infinity,
    } = schema;
    if (min > 1) this.reader.cannotEnforce('minProperties', place.pointer, 'a name might be written twice');
    const name = this.values({ allOf: [{ type: 'string' }, propertyNames] }, inside(place, 'propertyNames', true));
    const value = this.values(additionalProperties, inside(place, 'additionalProperties', min === 0));
    const member = name && value && this.rules.define(`${name} ": " ${value}`);
    return this.laidOut('{', member, Math.min(min, 1), max, '}');
  }

  /** A list in brackets, on one line or on several. */
  private laidOut(open: string, item: Values, min: number, max: number, close: string): Values {
    const gap = this.rules.define(GAP);
    const list = listOf(item, min, max, `"," ${gap}`);
    return list && `"${open}" ${gap}? ${list} ${gap}? "${close}"`;
  }
}

/** The JSON texts that fit a schema. It throws for a schema that is malformed, or that cannot be enforced. */
export function jsonText(rules: Rules, source: SchemaSource): string {
  return new SchemaTranslator(rules, source).someValues(source.schema, { pointer: '#', depth: 0, unavoidable: [] });
}
