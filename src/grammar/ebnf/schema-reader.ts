// Reads the parts of one JSON Schema: it checks their keywords, follows their references, and says what is refused.
import { invalid, type OutriderError } from '../../errors.js';
import { isJsonObject, type Json, showValue } from '../../model/files.js';
import {
  asksNothing,
  commonTypes,
  ENFORCED,
  listedValues,
  merge,
  propertySchema,
  type Schema,
  TYPES,
  typeOfValue,
  typesOf,
  UNENFORCED,
} from './schema-keywords.js';

/** The most parts that are read for one grammar. A part may be read several times, under `anyOf` or `allOf`. */
const MAX_READS = 10_000;
const MAX_REFERENCE_DEPTH = 64;

export interface SchemaSource {
  readonly schema: unknown;
  /** The request's field that holds it, for errors. */
  readonly param: string;
  /** Whether a keyword that cannot be enforced is left out. By default it is refused. */
  readonly isLenient?: boolean;
  /** Counts the parts that have been read. The schemas of one request share it. */
  readonly tally: { reads: number };
}

export class SchemaReader {
  constructor(private readonly source: SchemaSource) {}

  /** `place` is the part's JSON pointer. */
  fault(place: string, problem: string): OutriderError {
    const { param } = this.source;
    return invalid(`${param}, at ${place.slice(0, 200)}: ${problem}`, { param, reason: 'invalid_json_schema' });
  }

  /** Refuses a keyword. If the source is lenient it returns, and the caller goes on without that keyword. */
  cannotEnforce(keyword: string, place: string, why = ''): void {
    if (!this.source.isLenient) throw this.fault(place, `"${keyword}" cannot be enforced${why && `, since ${why}`}`);
  }

  /** Returns the part that a `$ref` points to. */
  resolve(reference: string, place: string): unknown {
    let part = /^#(\/|$)/.test(reference) ? this.source.schema : undefined;
    for (const step of reference.split('/').slice(1)) {
      const name = unescapePointer(step);
      part = typeof part === 'object' && part && Object.hasOwn(part, name) ? (part as Json)[name] : undefined;
    }
    if (part === undefined)
      this.cannotEnforce('$ref', place, `${showValue(reference)} points to no part of this schema`);
    return part ?? true;
  }

  /** Returns the keywords of a part that limit its values. */
  keywordsOf(part: unknown, place: string): Schema {
    if (++this.source.tally.reads > MAX_READS)
      throw this.fault(place, `the schemas have over ${MAX_READS} parts, which is the limit`);
    if (typeof part === 'boolean') return part ? {} : { enum: [] };
    if (!isJsonObject(part)) throw this.fault(place, `a schema must be an object, not ${showValue(part)}`);
    const entries = Object.entries(part).filter(([keyword, value]) => {
      if (UNENFORCED.has(keyword) && !asksNothing(keyword, part)) this.cannotEnforce(keyword, place);
      if (!Object.hasOwn(ENFORCED, keyword)) return false;
      // Without `patternProperties`, this would also apply to the names that match, and might allow none of them.
      if (keyword === 'additionalProperties' && part.patternProperties) return false;
      const isValid = ENFORCED[keyword as keyof Schema].safeParse(value).success;
      if (!isValid) this.cannotEnforce(keyword, place, `${showValue(value)} is not a valid value for it`);
      return isValid;
    });
    return Object.fromEntries(entries);
  }

  /** Folds a schema's `$ref` and `allOf` into its own keywords. */
  flatten({ $ref, allOf = [], ...own }: Schema, place: string, depth = 0): Schema {
    if (depth > MAX_REFERENCE_DEPTH) throw this.fault(place, '"$ref" leads back to itself, and never to a value');
    const parts = [...($ref === undefined ? [] : [this.resolve($ref, place)]), ...allOf];
    return parts
      .map((part) => this.flatten(this.keywordsOf(part, place), place, depth + 1))
      .reduce((merged, part) => this.merge(merged, part, place), own);
  }

  merge(a: Schema, b: Schema, place: string): Schema {
    return merge(a, b, (keyword) => this.cannotEnforce(keyword, place, 'it is given twice for one value'));
  }

  /**
   * Returns the parts of a `oneOf` in a form in which no value fits two of them, which makes it an `anyOf`. Objects that differ
   * in a property that is optional, as pydantic's tags with defaults are, must then have that property.
   */
  madeDisjoint(parts: readonly unknown[], place: string): readonly unknown[] {
    const flat = parts.map((part) => this.flatten(this.keywordsOf(part, place), place));
    if (this.areDisjoint(flat, place)) return parts;
    for (const name of Object.keys(flat[0]!.properties ?? {})) {
      const tagged = { type: 'object' as const, required: [name] };
      const narrowed = flat.map((schema) => this.merge(schema, tagged, place));
      if (flat.every(({ type = 'object' }) => type === 'object') && this.areDisjoint(narrowed, place))
        return parts.map((part) => ({ allOf: [part, tagged] }));
    }
    this.cannotEnforce(
      'oneOf',
      place,
      'a value might fit two of its parts; use "anyOf", or give each a "const" property',
    );
    return parts;
  }

  /** Whether no value can fit two of the schemas. It may miss that they are disjoint. */
  private areDisjoint(schemas: readonly Schema[], place: string): boolean {
    const tagsOf = (schema: Schema) => {
      const valuesOf = (name: string) =>
        listedValues(this.flatten(this.keywordsOf(propertySchema(schema, name), place), place));
      return new Map((schema.required ?? []).map((name) => [name, textsOf(valuesOf(name))]));
    };
    const traits = schemas.map((schema) => {
      const values = listedValues(schema);
      const types = values?.map(typeOfValue) ?? (schema.type ? typesOf(schema) : TYPES);
      return { types: [...new Set(types)], values: textsOf(values), tags: tagsOf(schema) };
    });
    return traits.every((a, index) =>
      traits.slice(index + 1).every((b) => {
        const shared = commonTypes(a.types, b.types);
        const isTagged = [...a.tags].some(([name, values]) => shareNothing(values, b.tags.get(name)));
        return shareNothing(a.values, b.values) || shared.every((type) => type === 'object' && isTagged);
      }),
    );
  }
}

const textsOf = (values: readonly unknown[] | undefined) =>
  values && new Set(values.map((each) => JSON.stringify(each)));

function shareNothing(a: ReadonlySet<string> | undefined, b: ReadonlySet<string> | undefined): boolean {
  return a !== undefined && b !== undefined && ![...a].some((value) => b.has(value));
}

function unescapePointer(step: string): string {
  const decode = (run: string) => Buffer.from(run.replaceAll('%', ''), 'hex').toString();
  return step
    .replace(/(%[\da-f]{2})+/gi, decode)
    .replaceAll('~1', '/')
    .replaceAll('~0', '~');
}
