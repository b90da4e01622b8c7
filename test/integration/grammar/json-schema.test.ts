import { describe, expect, it } from 'vitest';
import { FORMAT_PATTERNS } from '../../../src/grammar/ebnf/string-formats.js';
import { spacedJson } from '../../../src/model/text/spaced-json.js';
import { grammarOf, grammarOfSchema, useGrammars } from '../../support/grammars.js';
import { range, seeded } from '../../support/random.js';
import { faultOf, randomSchema } from '../../support/schemas.js';

const { accepted, sample } = useGrammars();
const object = (properties, more = {}) => ({ type: 'object', properties, required: Object.keys(properties), ...more });
const STRING = { type: 'string' };
const INTEGER = { type: 'integer' };

async function expectValidSamples(schema, seeds) {
  const grammar = grammarOfSchema(schema);
  for (const seed of seeds) {
    const text = await sample(grammar, seed);
    expect(faultOf(schema, text), `${text} for ${JSON.stringify(schema)}`).toBeUndefined();
  }
}

it('writes only texts that a validator accepts, over generated schemas', async () => {
  for (const seed of range(40)) await expectValidSamples(randomSchema(seed), [seed, seed + 100]);
});

it.each([...FORMAT_PATTERNS.keys()].filter((format) => format !== 'uuid4'))(
  'writes only valid strings of the format %s',
  (format) => expectValidSamples({ type: 'string', format }, range(12)),
);

it("writes pydantic's HttpUrl, and its unions whose tags have defaults", async () => {
  await expectValidSamples({ type: 'string', format: 'uri', minLength: 1, maxLength: 2083 }, range(4));
  const pet = (kind) => object({ kind: { const: kind, default: kind }, age: INTEGER }, { required: ['age'] });
  await expectValidSamples({ oneOf: [pet('cat'), pet('dog')] }, range(8));
});

it('lets the model lay out an object whose names are its own', async () => {
  const value = { name: 'Ada', tags: ['a', { b: 1 }] };
  const texts = [JSON.stringify(value, null, 2), JSON.stringify(value, null, '\t'), '{ "a": 1 }'];
  expect(await accepted(grammarOfSchema({ type: 'object' }), [...texts, '{\n\n"a": 1}'])).toEqual(texts);
});

it("takes llama.cpp's empty alternatives and its dot", async () => {
  const grammar = grammarOf({ grammar: 'root ::= "a.|" ws . ("!" | ) # a dot.\nws ::= | " " | [.|]' });
  const texts = ['a.|x', 'a.| é!', 'a.|.x'];
  expect(await accepted(grammar, [...texts, 'a.|', 'ab|x'])).toEqual(texts);
});

describe('a grammar has exactly the values that a validator accepts', () => {
  const cat = object({ kind: { const: 'cat' }, lives: INTEGER });
  const dog = object({ kind: { enum: ['dog'] }, good: { type: 'boolean' } });
  it.each([
    [
      'optional properties',
      object({ a: INTEGER, b: INTEGER, c: INTEGER }, { required: ['b'] }),
      [{}, { a: 1 }, { b: 1 }, { a: 1, b: 2 }, { b: 1, c: 2 }, { a: 1, c: 2 }, { a: 1, b: 2, c: 3 }],
    ],
    [
      'only optional properties',
      { type: 'object', properties: { a: INTEGER, b: false, c: INTEGER } },
      [{}, { c: 1 }, { b: 1 }, { a: 1, c: 2 }],
    ],
    [
      'a required name with no schema',
      { type: 'object', required: ['a'], additionalProperties: STRING },
      [{}, { a: 'x' }, { a: 1 }],
    ],
    [
      'names that need escapes',
      object({ 'a"b\\c\n': INTEGER, '名 🦀': INTEGER }),
      [{ 'a"b\\c\n': 1, '名 🦀': 2 }, { a: 1 }],
    ],
    [
      'a map',
      {
        type: 'object',
        additionalProperties: INTEGER,
        propertyNames: { pattern: '^[a-c]$' },
        minProperties: 1,
        maxProperties: 2,
      },
      [{}, { a: 1 }, { d: 1 }, { a: 'x' }, { a: 1, b: 2 }, { a: 1, b: 2, c: 3 }],
    ],
    ['any object', { type: 'object' }, [{}, { a: [1, { b: null }, 'x', -2.5e-7, true] }, [], 'x']],
    [
      'a long list',
      { type: 'array', items: INTEGER, minItems: 130, maxItems: 300 },
      [129, 130, 200, 300, 301].map(range),
    ],
    [
      'a tuple',
      { type: 'array', prefixItems: [STRING, INTEGER], items: { type: 'null' }, minItems: 2, maxItems: 3 },
      [['a'], ['a', 1], ['a', 1, null], ['a', 1, 1], [1, 1], ['a', 1, null, null]],
    ],
    ['lengths', { type: 'string', minLength: 2, maxLength: 3 }, ['a', 'ab', '"\\\n', '🦀é中', 'abcd']],
    [
      'long lengths',
      { type: 'string', minLength: 43, maxLength: 1205 },
      [42, 43, 44, 70, 600, 1198, 1204, 1205, 1206].map((count) => 'x'.repeat(count)),
    ],
    ['a pattern with no anchors', { type: 'string', pattern: 'b+@' }, ['b@', 'abb@c', 'a@']],
    ['a pattern with a quote', { type: 'string', pattern: '^["a]\\\\\\d$' }, ['"\\1', 'a\\2', 'a2']],
    [
      'a pattern and lengths',
      { type: 'string', pattern: '^x[a-z]+$', minLength: 3, maxLength: 4 },
      ['xa', 'xab', 'xabc', 'xabcd', 'xA1'],
    ],
    [
      'a pattern beyond ASCII',
      { type: 'string', pattern: '^[а-яё]+ [^é中]\\S$' },
      ['ёж a🦀', 'ёж éa', 'ёж 中a', 'ёж 丬a', 'ёж a\u00a0', 'Ёж aa', 'ab aa'],
    ],
    [
      'dates',
      { type: 'string', format: 'date' },
      ['2024-02-29', '2023-02-29', '1900-02-29', '2000-02-29', '2021-04-31', '2021-12-31', '2021-13-01'],
    ],
    ['an enum beside a type', { type: 'string', enum: ['a', 'long', 1], maxLength: 2 }, ['a', 'long', 1, 'b']],
    ["OpenAPI's nullable", { type: 'integer', nullable: true }, [1, null, 'a']],
    [
      'a tagged oneOf',
      { oneOf: [{ $ref: '#/$defs/cat' }, dog, STRING], $defs: { cat } },
      [{ kind: 'cat', lives: 9 }, { kind: 'dog', good: true }, { kind: 'dog', lives: 9 }, 'x'],
    ],
    [
      'allOf',
      { allOf: [object({ a: { ...INTEGER, minimum: 1 } }), object({ a: { type: 'number', maximum: 2 }, b: STRING })] },
      [{ a: 1, b: '' }, { a: 0, b: '' }, { a: 3, b: '' }, { a: 1.5, b: '' }, { a: 1 }],
    ],
    [
      'anyOf beside other keywords',
      { type: 'string', maxLength: 2, anyOf: [{ minLength: 2 }, { const: 'a' }, INTEGER] },
      ['a', 'b', 'ab', 'abc', 1],
    ],
    [
      'a tree',
      object({ children: { type: 'array', items: { $ref: '#' } } }),
      [{ children: [] }, { children: [{ children: [{ children: [] }] }] }, { children: [{}] }],
    ],
    ['an escaped pointer', { $ref: '#/$defs/a~1b%20c', minimum: 5, $defs: { 'a/b c': INTEGER } }, [4, 5, 5.5]],
    [
      'many optional properties',
      { type: 'object', properties: Object.fromEntries(range(300).map((at) => [`p${at}`, INTEGER])) },
      [{ p0: 1, p299: 2 }, { p150: 'a' }],
    ],
  ])('%s', async (_, schema, values) => {
    const texts = values.map(spacedJson);
    const valid = texts.filter((text) => !faultOf(schema, text));
    expect(valid.length, 'the cases should fall on both sides').toBeLessThan(texts.length);
    expect(await accepted(grammarOfSchema(schema), texts)).toEqual(valid);
  });

  it('numbers near random bounds', async () => {
    const random = seeded(1);
    const bound = () => Number(((random() - 0.4) * 10 ** Math.floor(random() * 5)).toFixed(Math.floor(random() * 3)));
    for (const round of range(60)) {
      const [low, high] = [bound(), bound()].sort((a, b) => a - b);
      const isOpen = round % 3 === 0;
      const fits = (value) => (isOpen ? value > low && value < high : value >= low && value <= high);
      const isInteger = round % 2 === 0;
      const near = [low, high, 0, (low + high) / 2].flatMap((at) =>
        [-10, -1, -0.01, 0, 0.01, 1, 10].map((step) => at + step),
      );
      const values = [
        ...new Set([...near, ...range(20).map(bound)].map((value) => Number(value.toFixed(isInteger ? 0 : 3)) + 0)),
      ];
      if (!values.some(fits)) continue;
      const bounds = isOpen ? { exclusiveMinimum: low, exclusiveMaximum: high } : { minimum: low, maximum: high };
      const grammar = grammarOfSchema({ type: isInteger ? 'integer' : 'number', ...bounds });
      expect(await accepted(grammar, values.map(String)), JSON.stringify(bounds)).toEqual(
        values.filter(fits).map(String),
      );
    }
  });

  it("zod's bounds on an integer, and one bound alone", async () => {
    const most = Number.MAX_SAFE_INTEGER;
    const safe = grammarOfSchema({ type: 'integer', minimum: -most, maximum: most });
    expect(await accepted(safe, [-most, 0, most, most + 1, '01', '-0'].map(String))).toEqual(
      [-most, 0, most].map(String),
    );
    const positive = grammarOfSchema({ type: 'number', exclusiveMinimum: 0, maximum: 1e308 });
    expect(await accepted(positive, ['0', '0.0', '0.001', '123456789012.5', '-1'])).toEqual([
      '0.001',
      '123456789012.5',
    ]);
  });
});

it.each([
  [object({ n: { type: 'number', multipleOf: 5 } }), 'at #/properties/n: "multipleOf" cannot be enforced'],
  [{ type: 'array', items: INTEGER, uniqueItems: true }, '"uniqueItems" cannot be enforced'],
  [{ not: STRING }, '"not" cannot'],
  [{ patternProperties: { a: STRING } }, '"patternProperties" cannot'],
  [JSON.parse('{"if": {"type": "string"}, "then": {"minLength": 1}}'), '"if" cannot'],
  [{ oneOf: [INTEGER, { type: 'number' }] }, '"oneOf" cannot be enforced, since a value might fit two'],
  [{ type: 'string', pattern: '^(?!a)b$' }, '"pattern" cannot be enforced, since (?!a) is not supported'],
  [{ type: 'string', pattern: '(a)\\1' }, '\\1 is not supported'],
  [{ type: 'string', pattern: '\\p{L}' }, '\\p{L} is not supported'],
  [{ type: 'string', pattern: 'a^b' }, '^ is supported only at the start'],
  [{ type: 'string', pattern: '(' }, 'Unterminated group'],
  [{ type: 'string', pattern: '^a+b+$', maxLength: 4 }, '"maxLength" cannot'],
  [{ type: 'string', format: 'regex' }, '"format" cannot'],
  [{ type: 'text' }, '"type" cannot be enforced, since "text" is not a valid value'],
  [{ $ref: 'https://example.com/a.json' }, 'points to no part of this schema'],
  [{ $ref: '#/$defs/missing' }, 'points to no part of this schema'],
  [{ $ref: '#' }, 'leads back to itself'],
  [object({ next: { $ref: '#' } }), 'must always contain itself'],
  [{ type: 'integer', minimum: 0.2, maximum: 0.8 }, 'no value that can be written fits'],
  [{ enum: [] }, 'no value that can be written fits'],
  [object({ a: 3 }), 'at #/properties/a: a schema must be an object, not 3'],
  [{ type: 'object', minProperties: 2 }, '"minProperties" cannot'],
  [{ enum: range(60_000).map((at) => 1e9 + at) }, 'over 500000 characters'],
])('refuses a schema by its keyword: %#', (schema, message) => {
  expect(() => grammarOfSchema(schema)).toThrow(message);
});

it('refuses a small schema that unfolds into a huge one', () => {
  const level = (at) => ({ allOf: range(2).map(() => ({ $ref: `#/$defs/l${at + 1}` })) });
  const $defs = { ...Object.fromEntries(range(25).map((at) => [`l${at}`, level(at)])), l25: STRING };
  expect(() => grammarOfSchema({ $ref: '#/$defs/l0', $defs })).toThrow('over 10000 parts');
});
