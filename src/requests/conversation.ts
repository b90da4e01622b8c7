// Checks a request's conversation, and reads the JSON in it.
import { invalid } from '../errors.js';
import { isJsonObject, type Json, showValue } from '../model/files.js';
import type { ToolDefinition, Turn } from '../model/text/tool-turns.js';
import type { Chat, ChatMessage, Tool } from '../services/grpc/messages.js';
import { checkJsonShape, parseJsonField } from './bounded-json.js';

const MAX_MESSAGES = 4096;
export const MAX_TOOLS = 256;
const TOOL_NAME = /^[\w.:-]{1,128}$/;
const TOOL_CHOICES = ['auto', 'none', 'required'];
/** The variables of a template that the request's other fields decide. */
const RESERVED_VARIABLES = ['messages', 'tools', 'add_generation_prompt'];

/** A tool that the reply may call. */
export interface CallableTool extends ToolDefinition {
  /** Its place among the request's tools. */
  readonly index: number;
  readonly isStrict: boolean;
}

export interface CheckedChat {
  readonly turns: readonly Turn[];
  /** The tools that the model is told of. */
  readonly tools: readonly ToolDefinition[];
  readonly variables: Json;
  readonly callable: readonly CallableTool[];
  readonly mustCall: boolean;
  readonly mayCallSeveral: boolean;
  /** Whether the client has asked for the thinking apart from the answer. */
  readonly separatesReasoning: boolean;
}

export function checkMessageCount({ length }: readonly unknown[]): void {
  if (length > MAX_MESSAGES)
    throw invalid(`a conversation may have ${MAX_MESSAGES} messages, not ${length}`, { param: 'messages' });
}

export function checkToolCount({ length }: readonly unknown[]): void {
  if (length > MAX_TOOLS) throw invalid(`a request may have ${MAX_TOOLS} tools, not ${length}`, { param: 'tools' });
}

function objectIn(text: string, param: string): Json {
  const value = parseJsonField(text, param);
  if (!isJsonObject(value)) throw invalid(`${param} must be a JSON object, not ${showValue(value)}`, { param });
  return value;
}

/** A client sends back what it got, and a call that was cut short has arguments that are not JSON. Those stay text. */
function argumentsOf(text: string): unknown {
  checkJsonShape(text, "a call's arguments");
  try {
    return JSON.parse(text || '{}');
  } catch {
    return text;
  }
}

function turnOf({ role, content, name, reasoning, toolCalls = [], toolCallId }: ChatMessage): Turn {
  const calls = toolCalls.map((call) => ({ id: call.id, name: call.name, arguments: argumentsOf(call.arguments) }));
  return { role, content, name, reasoning, calls, callId: toolCallId };
}

function toolOf({ name, description, parameters, strict }: Tool, index: number, all: readonly Tool[]): CallableTool {
  const param = `tools[${index}]`;
  if (!TOOL_NAME.test(name))
    throw invalid(`the name of ${param} must be 1 to 128 letters, digits and signs of _.:-, not ${showValue(name)}`, {
      param,
    });
  if (all.findIndex((other) => other.name === name) < index) throw invalid(`two tools are named ${name}`, { param });
  const schema = parameters ? objectIn(parameters, `${param}.parameters`) : { type: 'object', properties: {} };
  return { name, description, parameters: schema, index, isStrict: strict };
}

function variablesOf(text: string | undefined): Json {
  const param = 'chat_template_kwargs';
  const variables = text ? objectIn(text, param) : {};
  const reserved = RESERVED_VARIABLES.find((name) => Object.hasOwn(variables, name));
  if (reserved) throw invalid(`${param} cannot set ${reserved}`, { param });
  return variables;
}

export function conversationOf(chat: Chat): CheckedChat {
  const { messages, tools: given = [], toolChoice = 'auto', allowedTools = [] } = chat;
  const param = 'tool_choice';
  checkMessageCount(messages);
  checkToolCount(given);
  if (!TOOL_CHOICES.includes(toolChoice))
    throw invalid(`${param} must be one of ${TOOL_CHOICES.join(', ')}, or name a tool, not ${showValue(toolChoice)}`, {
      param,
    });
  // A model that is told of tools tries to call them, so those that it may not call at all are left out.
  const tools = toolChoice === 'none' ? [] : given.map(toolOf);
  const unknown = allowedTools.find((name) => !given.some((tool) => tool.name === name));
  if (unknown !== undefined)
    throw invalid(`${param} names ${showValue(unknown)}, which is not among the tools`, { param });
  if (toolChoice === 'required' && tools.length === 0)
    throw invalid(`${param} requires a call, and there are no tools`, { param });
  return {
    turns: messages.map(turnOf),
    tools: tools.map(({ name, description, parameters }) => ({ name, description, parameters })),
    variables: variablesOf(chat.templateKwargs),
    callable: tools.filter(({ name }) => allowedTools.length === 0 || allowedTools.includes(name)),
    mustCall: toolChoice === 'required',
    mayCallSeveral: chat.parallelToolCalls ?? true,
    separatesReasoning: chat.separateReasoning ?? false,
  };
}
