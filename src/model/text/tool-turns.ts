// Puts a conversation that has tools in the form that a chat template takes. What the template cannot show by itself is
// written into the messages' text.
import { digest, type Json } from '../files.js';
import { type CallSyntax, GENERAL_SYNTAX, type ToolFormat } from './reply-formats.js';
import { spacedJson } from './spaced-json.js';

export interface ToolDefinition {
  readonly name: string;
  readonly description: string;
  /** The JSON Schema of its arguments. */
  readonly parameters: Json;
}

export interface PastCall {
  readonly id: string;
  readonly name: string;
  /** An object, unless the client sent something else back. */
  readonly arguments: unknown;
}

/** A message, with all that a template may show of it. */
export interface Turn {
  readonly role: string;
  readonly content: string;
  readonly name?: string | undefined;
  /** What an assistant thought before it answered. */
  readonly reasoning?: string | undefined;
  readonly calls?: readonly PastCall[] | undefined;
  /** The call that a message of the role `tool` answers. */
  readonly callId?: string | undefined;
}

/** Writes calls as the model would have. */
function textOfCalls(
  calls: readonly PastCall[],
  { openings: [opening], afterName, between, closing }: CallSyntax,
): string {
  const written = calls.map((call) => call.name + afterName + spacedJson(call.arguments));
  return opening!.trigger + opening!.rest + written.join(between) + closing;
}

function withCallsInText({ calls = [], ...turn }: Turn, syntax: CallSyntax): Turn {
  return calls.length === 0
    ? turn
    : { ...turn, content: [turn.content, textOfCalls(calls, syntax)].filter(Boolean).join('\n') };
}

/** Where no tool may be called, earlier calls are told in words, so that the model has no call to copy. */
function withCallsInWords({ calls = [], ...turn }: Turn): Turn {
  const told = calls.map((call) => `One moment, I am running ${call.name} on ${spacedJson(call.arguments)}.`);
  return { ...turn, content: [turn.content, ...told].filter(Boolean).join('\n') };
}

/** Without this line a small model often repeats its call, and with tags around a result it copies them into its answer. */
const afterResults = (hasTools: boolean) =>
  `Use this to answer me in plain words${hasTools ? ', unless you need another tool' : ''}.`;

function instructionsFor(tools: readonly ToolDefinition[]): string {
  const example = textOfCalls([{ id: '', name: 'tool_name', arguments: { argument_name: 'value' } }], GENERAL_SYNTAX);
  return [
    'You have access to the following tools:',
    `<tools>${spacedJson(tools)}</tools>`,
    '',
    'To call one or more of them, answer in exactly this format:',
    example,
    'Call a tool only when the request needs it. When you have its result, or need no tool, answer in plain words.',
  ].join('\n');
}

/**
 * For a template that knows nothing of tools. They are described in the first message, which is a system message if
 * `hasSystemRole`, and their results come back as the user's.
 */
export function inGeneralFormat(
  turns: readonly Turn[],
  tools: readonly ToolDefinition[],
  hasSystemRole: boolean,
): Turn[] {
  const names = new Map(turns.flatMap(({ calls = [] }) => calls.map(({ id, name }) => [id, name])));
  const result: Turn[] = [];
  const pending: string[] = [];
  for (const [index, turn] of turns.entries()) {
    if (turn.role !== 'tool') {
      result.push(tools.length > 0 ? withCallsInText(turn, GENERAL_SYNTAX) : withCallsInWords(turn));
      continue;
    }
    pending.push(`${names.get(turn.callId ?? '') ?? 'The tool'} returned: ${turn.content}`);
    if (turns[index + 1]?.role !== 'tool')
      result.push({ role: 'user', content: [...pending.splice(0), afterResults(tools.length > 0)].join('\n') });
  }
  const [first, ...rest] = result;
  if (tools.length === 0 || !first) return result;
  const instructions = instructionsFor(tools);
  if (first.role === 'system') return [{ ...first, content: `${first.content}\n\n${instructions}` }, ...rest];
  if (hasSystemRole) return [{ role: 'system', content: instructions }, ...result];
  return [{ ...first, content: `${instructions}\n\n${first.content}` }, ...rest];
}

/** For a template that takes tools. Unless it `showsCalls`, the calls of earlier turns are written as their text. */
export function inOwnFormat(turns: readonly Turn[], format: ToolFormat, showsCalls: boolean): Turn[] {
  const { syntax, idLength, resultRole = 'tool' } = format;
  const idOf = (id: string) => (idLength ? digest(id).slice(0, idLength) : id);
  return turns.flatMap((turn): Turn[] => {
    if (turn.role === 'tool')
      return [{ ...turn, role: showsCalls ? 'tool' : resultRole, callId: idOf(turn.callId ?? '') }];
    if (!turn.calls?.length || !showsCalls) return [withCallsInText(turn, syntax)];
    const calls = turn.calls.map((call) => ({ ...call, id: idOf(call.id) }));
    return syntax.between === undefined ? calls.map((call) => ({ ...turn, calls: [call] })) : [{ ...turn, calls }];
  });
}

/** A turn under the names that transformers gives to templates. */
export function templateMessageOf({ role, content, name, reasoning, calls = [], callId }: Turn): Json {
  const toolCalls = calls.map(({ id, ...call }) => ({ id, type: 'function', function: call }));
  return {
    role,
    content,
    ...(name && { name }),
    ...(reasoning && { reasoning_content: reasoning }),
    ...(calls.length > 0 && { tool_calls: toolCalls }),
    ...(callId && { tool_call_id: callId }),
  };
}
