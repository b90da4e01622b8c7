// Checks the nested parts of a request's body.
import type { z } from 'zod';
import { invalid, type OutriderError } from '../../../errors.js';
import { isJsonObject, type Json, showValue } from '../../../model/files.js';

/** Returns the value if it has the shape. `param` says where in the body it is. */
export function shaped<Shape>(schema: z.ZodType<Shape>, value: unknown, param: string): Shape {
  const { data, error } = schema.safeParse(value);
  const [issue] = error?.issues ?? [];
  if (!issue) return data as Shape;
  const place =
    param + issue.path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`)).join('');
  throw invalid(`${place} is not valid: ${issue.message.replace(/^Invalid (input|option): /, '').slice(0, 200)}`, {
    param: place,
  });
}

export function objectAt(value: unknown, param: string): Json {
  if (isJsonObject(value)) return value;
  throw invalid(`${param} must be an object, not ${showValue(value)}`, { param });
}

/** Reads each object of a list, with its place in the body. Null stands for an empty list. */
export function eachOf<Item>(list: unknown, param: string, read: (item: Json, param: string) => Item): Item[] {
  if (list === undefined || list === null) return [];
  if (!Array.isArray(list)) throw invalid(`${param} must be a list, not ${showValue(list)}`, { param });
  return list.map((item, index) => read(objectAt(item, `${param}[${index}]`), `${param}[${index}]`));
}

export function unsupportedType(type: unknown, param: string, supported: readonly string[]): OutriderError {
  const message = `${param} has the type ${showValue(type)}, which is not supported; it may be ${supported.join(', ')}`;
  return invalid(message, { param: `${param}.type`, reason: 'unsupported_value' });
}

/** Joins content that is text, or a list of parts of these types. A part keeps its text in `text`, or in `refusal`. */
export function textOfContent(content: unknown, param: string, types: readonly string[]): string {
  if (typeof content === 'string') return content;
  return eachOf(content, param, ({ type, text, refusal }, place) => {
    if (!types.includes(String(type))) throw unsupportedType(type, place, types);
    const said = text ?? refusal;
    if (typeof said !== 'string') throw invalid(`${place}.text must be text`, { param: `${place}.text` });
    return said;
  }).join('\n');
}
