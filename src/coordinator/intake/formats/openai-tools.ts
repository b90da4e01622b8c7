// Reads the fields of OpenAI's chat request that go to the chat template beside the messages: tools and reasoning.
import { z } from 'zod';
import { invalid } from '../../../errors.js';
import { isJsonObject, type Json } from '../../../model/files.js';
import { checkToolCount } from '../../../requests/conversation.js';
import type { Chat, Tool } from '../../../services/grpc/messages.js';
import { eachOf, objectAt, shaped, unsupportedType } from './shapes.js';

const FUNCTION = z.object({
  name: z.string(),
  description: z.string().nullish(),
  parameters: z.custom<Json>(isJsonObject, 'expected an object').nullish(),
  strict: z.boolean().nullish(),
});
const EFFORT = z.enum(['none', 'minimal', 'low', 'medium', 'high', 'xhigh', 'max']).nullish();
const FLAG = z.boolean().nullish();

function functionOf({ type = 'function', function: definition }: Json, param: string): z.infer<typeof FUNCTION> {
  if (type !== 'function') throw unsupportedType(type, param, ['function']);
  return shaped(FUNCTION, definition, `${param}.function`);
}

function toolOf(tool: Json, param: string): Tool {
  const { name, description, parameters, strict } = functionOf(tool, param);
  const schema = parameters && Object.keys(parameters).length > 0 ? JSON.stringify(parameters) : '';
  return { name, description: description ?? '', parameters: schema, strict: strict ?? false };
}

function choiceOf(choice: unknown): Pick<Chat, 'toolChoice' | 'allowedTools'> {
  const param = 'tool_choice';
  if (typeof choice === 'string') return { toolChoice: choice, allowedTools: [] };
  const given = objectAt(choice, param);
  if (given.type !== 'allowed_tools') return { toolChoice: 'required', allowedTools: [functionOf(given, param).name] };
  const { mode, tools } = objectAt(given.allowed_tools, `${param}.allowed_tools`);
  const allowedTools = eachOf(tools, `${param}.allowed_tools.tools`, functionOf).map(({ name }) => name);
  if (allowedTools.length === 0) throw invalid(`${param} allows no tools; use "none"`, { param });
  return { toolChoice: shaped(z.enum(['auto', 'required']), mode, `${param}.allowed_tools.mode`), allowedTools };
}

/** Templates know the effort by its own name, or only whether to think. `chat_template_kwargs` has the last word. */
function variablesOf(effort: z.infer<typeof EFFORT>, kwargs: unknown): Json {
  return {
    ...(effort && { reasoning_effort: effort, enable_thinking: effort !== 'none' && effort !== 'minimal' }),
    ...objectAt(kwargs ?? {}, 'chat_template_kwargs'),
  };
}

/** Takes these fields out of a body, and returns the rest of it too. */
export function splitChatSettings(body: Json): { settings: Omit<Chat, 'messages'>; rest: Json } {
  const {
    tools,
    tool_choice,
    parallel_tool_calls,
    reasoning_effort,
    chat_template_kwargs,
    separate_reasoning,
    ...rest
  } = body;
  if (Array.isArray(tools)) checkToolCount(tools);
  const choice = choiceOf(tool_choice ?? 'auto');
  const namesOneTool = isJsonObject(tool_choice) && tool_choice.type !== 'allowed_tools';
  const settings = {
    ...choice,
    tools: choice.toolChoice === 'none' ? [] : eachOf(tools, 'tools', toolOf),
    parallelToolCalls: (shaped(FLAG, parallel_tool_calls, 'parallel_tool_calls') ?? true) && !namesOneTool,
    templateKwargs: JSON.stringify(
      variablesOf(shaped(EFFORT, reasoning_effort, 'reasoning_effort'), chat_template_kwargs),
    ),
    separateReasoning: shaped(FLAG, separate_reasoning, 'separate_reasoning') ?? true,
  };
  return { settings, rest };
}
