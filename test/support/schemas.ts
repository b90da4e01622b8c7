import Ajv from 'ajv/dist/2020.js';
import addFormats from 'ajv-formats';
import { range, seeded } from './random.js';

/** Returns what an independent validator finds wrong with a JSON text, or undefined if it fits the schema. */
export function faultOf(schema, text) {
  const ajv = addFormats(new Ajv({ strict: false, logger: false }));
  try {
    return ajv.validate(schema, JSON.parse(text)) ? undefined : ajv.errorsText();
  } catch (error) {
    return error.message;
  }
}

const NAMES = ['name', 'age', 'city', 'tags', 'owner', 'size', 'is "new"', 'año', 'a/b', 'kind'];

/** A schema of an object, with nesting, `$ref`, `anyOf`, `enum`, nullables and bounds. The seed fixes it. */
export function randomSchema(seed) {
  const random = seeded(seed);
  const below = (count) => Math.floor(random() * count);
  const pick = (list) => list[below(list.length)];
  const scalar = () =>
    pick([
      () => ({ type: 'string' }),
      () => ({ type: 'string', minLength: below(3), maxLength: 3 + below(9) }),
      () => ({ type: 'string', pattern: pick(['^[A-Z]{2}-\\d{3}$', '^(yes|no)$']) }),
      () => ({ type: 'string', format: pick(['date', 'ipv4']) }),
      () => ({ type: 'integer' }),
      () => ({ type: 'integer', minimum: below(50) - 25, maximum: 25 + below(200) }),
      () => ({ type: 'number', exclusiveMinimum: 0, maximum: pick([1, 2.5, 99.99]) }),
      () => ({ type: 'boolean' }),
      () => ({ type: [pick(['string', 'integer', 'boolean']), 'null'] }),
      () => ({ enum: ['red', 'dark "red"', 'grün', 7, null].filter((_, at) => at === 0 || random() < 0.6) }),
      () => ({ const: pick(['fixed', 3.5, { a: [1, 2] }]) }),
    ])();
  const object = (depth, mayRefer) => {
    const names = [...new Set(range(1 + below(3)).map(() => pick(NAMES)))];
    const properties = Object.fromEntries(names.map((name) => [name, value(depth - 1, mayRefer)]));
    return { type: 'object', properties, required: names.filter(() => random() < 0.8), additionalProperties: false };
  };
  const value = (depth, mayRefer) => {
    if (depth === 0 || random() < 0.3) return scalar();
    return pick([
      () => object(depth, mayRefer),
      () => ({ type: 'array', items: value(depth - 1, mayRefer), minItems: below(2), maxItems: 1 + below(3) }),
      () => ({ anyOf: [value(depth - 1, mayRefer), pick([{ type: 'null' }, scalar()])] }),
      () => (mayRefer ? { $ref: pick(['#/$defs/part', '#/$defs/link']), description: 'A part' } : scalar()),
    ])();
  };
  const next = { anyOf: [{ $ref: '#/$defs/link' }, { type: 'null' }] };
  const link = { type: 'object', properties: { item: scalar(), next }, required: ['item', 'next'] };
  return { ...object(3, true), $defs: { part: object(1, false), link } };
}
