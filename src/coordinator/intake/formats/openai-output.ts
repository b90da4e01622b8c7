// Reads the fields that ask for structured output: OpenAI's, and those of vLLM and llama.cpp.
import { z } from 'zod';
import { invalid } from '../../../errors.js';
import type { Json } from '../../../model/files.js';
import { checkChoiceCount } from '../../../requests/reply/structured-output.js';
import type { StructuredOutput } from '../../../services/grpc/messages.js';
import type { ExtraFields, FieldRules } from './openai-fields.js';
import { objectAt, shaped, unsupportedType } from './shapes.js';

/** Reads one field's value. It returns undefined if that asks for nothing. */
type OutputReader = (value: unknown, param: string) => StructuredOutput | undefined;

const ANY_OBJECT: StructuredOutput = { jsonSchema: '{"type": "object"}' };

const json: OutputReader = (schema) => ({ jsonSchema: typeof schema === 'string' ? schema : JSON.stringify(schema) });
const regex: OutputReader = (value, param) => ({ regex: shaped(z.string(), value, param) });
const grammar: OutputReader = (value, param) =>
  value === '' ? undefined : { grammar: shaped(z.string(), value, param) };
const choice: OutputReader = (value, param) => {
  if (Array.isArray(value)) checkChoiceCount(value);
  return { choice: { texts: shaped(z.array(z.string()), value, param) } };
};

const responseFormat: OutputReader = (value, param) => {
  const { type, json_schema: definition, schema } = objectAt(value, param);
  if (type === 'text') return undefined;
  // llama.cpp takes a schema beside this type.
  if (type === 'json_object') return schema ? json(schema, param) : ANY_OBJECT;
  if (type !== 'json_schema') throw unsupportedType(type, param, ['text', 'json_object', 'json_schema']);
  const place = `${param}.json_schema`;
  return json(objectAt(objectAt(definition, place).schema, `${place}.schema`), place);
};

/** The fields of the body itself. */
const IN_BODY: Record<string, OutputReader> = {
  response_format: responseFormat,
  guided_json: json,
  guided_regex: regex,
  guided_choice: choice,
  guided_grammar: grammar,
  json_schema: json,
  grammar,
};

/** The fields of vLLM's `structured_outputs`. */
const IN_STRUCTURED_OUTPUTS: Record<string, OutputReader> = {
  json,
  regex,
  choice,
  grammar,
  json_object: (value, param) => (shaped(z.boolean(), value, param) ? ANY_OBJECT : undefined),
};
const STRUCTURED_OUTPUTS_RULES: FieldRules = {
  unsupported: { structural_tag: [], whitespace_pattern: [] },
  harmless: ['disable_additional_properties', 'disable_any_whitespace', 'disable_fallback'],
};

function split(fields: Json, readers: Record<string, OutputReader>, place: string) {
  const asked = Object.entries(readers).flatMap(([name, read]) => {
    const output = fields[name] === undefined || fields[name] === null ? undefined : read(fields[name], place + name);
    return output ? [{ param: place + name, output }] : [];
  });
  return { asked, rest: Object.fromEntries(Object.entries(fields).filter(([name]) => !Object.hasOwn(readers, name))) };
}

/** Takes these fields out of a body, and returns the rest of it too. */
export function splitOutput(
  { structured_outputs: given, ...body }: Json,
  extra: ExtraFields,
): { output: StructuredOutput | undefined; rest: Json } {
  const outer = split(body, IN_BODY, '');
  const inner = split(objectAt(given ?? {}, 'structured_outputs'), IN_STRUCTURED_OUTPUTS, 'structured_outputs.');
  extra.check(inner.rest, STRUCTURED_OUTPUTS_RULES, 'structured_outputs.');
  const [first, second] = [...outer.asked, ...inner.asked];
  if (second)
    throw invalid(`${first!.param} and ${second.param} both shape the answer; give one`, { param: second.param });
  return { output: first?.output, rest: outer.rest };
}
