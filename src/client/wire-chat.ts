// Puts a request's conversation, tools and structured output in the form of the wire.
import { z } from 'zod';
import { invalid } from '../errors.js';
import { isJsonObject } from '../model/files.js';
import { type Option, option, text, toggle, type Values } from '../options/option.js';
import type { Chat, ChatMessage as WireMessage, StructuredOutput as WireOutput } from '../services/grpc/messages.js';
import type { Message, StructuredOutput } from './types.js';

const OBJECT = z.custom<object>(isJsonObject);
const SCHEMA = z.union([OBJECT, z.string()]);
const TOOL = z.strictObject({
  name: z.string(),
  description: z.string().optional(),
  parameters: SCHEMA.optional(),
  strict: z.boolean().optional(),
});
const MESSAGE = z.object({
  role: z.string(),
  content: z.string(),
  toolCalls: z.array(z.object({ id: z.string(), name: z.string(), arguments: z.string() })).optional(),
  toolCallId: z.string().optional(),
  reasoning: z.string().optional(),
});

function optionOf<Value>(schema: z.ZodType<Value>, expected: string): Option<Value | undefined> {
  return option({ ...text(''), schema, expected }, '');
}

/** The options that go with `messages` alone. */
export const CHAT_OPTIONS = {
  tools: optionOf(z.array(TOOL), 'a list of { name, description, parameters, strict }'),
  toolChoice: optionOf(
    z.union([z.enum(['auto', 'none', 'required']), z.strictObject({ name: z.string() })]),
    'auto, none, required or { name }',
  ),
  parallelToolCalls: option(toggle, ''),
  templateKwargs: optionOf(OBJECT, 'an object'),
  separateReasoning: option(toggle, ''),
};

export const STRUCTURED_OUTPUT = optionOf<StructuredOutput>(
  z.union([
    z.strictObject({ jsonSchema: SCHEMA }),
    z.strictObject({ regex: z.string() }),
    z.strictObject({ choice: z.array(z.string()) }),
    z.strictObject({ grammar: z.string() }),
  ]),
  'an object with one of jsonSchema, regex, choice and grammar',
);

function asJson(value: object | string): string {
  if (typeof value === 'string') return value;
  if ('safeParse' in value) throw invalid('a schema must be a JSON Schema; convert a zod schema with z.toJSONSchema()');
  return JSON.stringify(value);
}

export function areMessages(value: unknown): value is Message[] {
  return Array.isArray(value) && value.every((message) => MESSAGE.safeParse(message).success);
}

export function wireMessageOf({ toolCalls = [], ...message }: Message): WireMessage {
  return { ...message, toolCalls: [...toolCalls] };
}

export function wireChatOf(messages: WireMessage[], options: Partial<Values<typeof CHAT_OPTIONS>> = {}): Chat {
  const { tools = [], toolChoice, parallelToolCalls, templateKwargs, separateReasoning } = options;
  const choice =
    typeof toolChoice === 'object'
      ? { toolChoice: 'required', allowedTools: [toolChoice.name], parallelToolCalls: false }
      : { toolChoice, allowedTools: [], parallelToolCalls };
  return {
    messages,
    tools: tools.map(({ name, description = '', parameters = '', strict = false }) => ({
      name,
      description,
      parameters: asJson(parameters),
      strict,
    })),
    ...choice,
    templateKwargs: templateKwargs && asJson(templateKwargs),
    separateReasoning,
  };
}

export function wireOutputOf(output: StructuredOutput): WireOutput {
  if ('jsonSchema' in output) return { jsonSchema: asJson(output.jsonSchema) };
  return 'choice' in output ? { choice: { texts: [...output.choice] } } : output;
}
