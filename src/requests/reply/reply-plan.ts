// Decides what a reply may be: which grammar holds it, and how its thinking and its calls are told from its text.
import { randomBytes } from 'node:crypto';
import { invalid } from '../../errors.js';
import { textNotStarting, textThrough, textUntil } from '../../grammar/ebnf/free-text.js';
import { jsonText } from '../../grammar/ebnf/json-schema.js';
import { either, literal, Rules } from '../../grammar/ebnf/rules.js';
import type { SchemaSource } from '../../grammar/ebnf/schema-reader.js';
import type { ThinkingStart } from '../../model/text/chat-template.js';
import { type CallSyntax, THINK_END, THINK_START } from '../../model/text/reply-formats.js';
import type { StructuredOutput } from '../../services/grpc/messages.js';
import type { CallableTool, CheckedChat } from '../conversation.js';
import { checkedGrammar, outputText } from './structured-output.js';

/** How to parse a reply. It is stored with the request, so it holds the syntax itself and not a name for it. */
export interface ReplyFormat {
  readonly thinking?: ThinkingStart | undefined;
  /** Set if the reply may have calls. Their ids start with `idPrefix`. */
  readonly calls?: (CallSyntax & { readonly idPrefix: string }) | undefined;
}

export interface ReplyPlan {
  /** The EBNF that the whole output must follow, if there is any. */
  readonly grammar?: string | undefined;
  /** It is undefined if the output is plain text. */
  readonly reply?: ReplyFormat | undefined;
}

export interface ReplySettings {
  readonly output: StructuredOutput | undefined;
  readonly conversation: CheckedChat | undefined;
  /** How the model writes calls. */
  readonly syntax: CallSyntax;
  /** How the reply starts, if the model may think. */
  readonly thinking: ThinkingStart | undefined;
}

type Tally = SchemaSource['tally'];

function callOf(rules: Rules, tool: CallableTool, { afterName }: CallSyntax, tally: Tally): string {
  const param = `tools[${tool.index}].parameters`;
  // Clients leave the type out of a tool's schema, and still mean an object.
  if (![tool.parameters.type ?? 'object'].flat().includes('object'))
    throw invalid(`${param} must be the schema of an object`, { param });
  const schema = { ...tool.parameters, type: 'object', nullable: false };
  return `${literal(tool.name + afterName)} ${jsonText(rules, { schema, param, isLenient: !tool.isStrict, tally })}`;
}

/** The calls of one reply, from the first tool's name on. */
function callsText(rules: Rules, { callable, mayCallSeveral }: CheckedChat, syntax: CallSyntax, tally: Tally): string {
  const call = rules.define(either(callable.map((tool) => callOf(rules, tool, syntax, tally))));
  const further = mayCallSeveral && syntax.between !== undefined ? `(${literal(syntax.between)} ${call})*` : '';
  return rules.define(`${call} ${further} ${literal(syntax.closing)}`);
}

/** What follows any thinking. `syntax` is undefined if there may be no calls. */
function answerText(
  rules: Rules,
  { output, conversation, thinking }: ReplySettings,
  syntax: CallSyntax | undefined,
): string {
  const tally = { reads: 0 };
  const structured = output && outputText(rules, output, tally);
  if (!syntax) return structured!;
  const calls = callsText(rules, conversation!, syntax, tally);
  const branches = syntax.openings.map(({ trigger, rest }) => [trigger, `${literal(rest)} ${calls}`] as const);
  const called = branches.map(([trigger, rest]) => `${literal(trigger)} ${rest}`);
  if (conversation!.mustCall) return called[0]!;
  if (!syntax.onlyAtStart) return textUntil(rules, branches);
  const markers = [...branches.map(([trigger]) => trigger), ...(thinking ? [THINK_START] : [])];
  return either([...called, structured ?? textNotStarting(rules, markers)]);
}

/** Beside structured output, a reply is either calls or that output, and its start must tell which. */
function besideOutput(syntax: CallSyntax): CallSyntax {
  return { ...syntax, onlyAtStart: true, openings: syntax.openings.filter(({ trigger }) => !trigger.startsWith('{')) };
}

function withThinking(rules: Rules, answer: string, thinking: ThinkingStart | undefined): string {
  if (!thinking) return answer;
  const named = rules.define(answer);
  const afterStart = `${textThrough(rules, THINK_END)} "\\n"{0,2} ${named}`;
  return thinking === 'open' ? afterStart : either([`${literal(THINK_START)} ${afterStart}`, named]);
}

export function planReply(settings: ReplySettings): ReplyPlan {
  const { output, conversation, thinking } = settings;
  const mayCall = Boolean(conversation?.callable.length);
  if (!output && !mayCall) return thinking && conversation?.separatesReasoning ? { reply: { thinking } } : {};
  // A grammar that stands alone keeps its names and its lines, so that errors can name them.
  if (output?.grammar !== undefined && !mayCall && !thinking)
    return { grammar: checkedGrammar(output.grammar), reply: {} };
  const syntax = output && !conversation?.mustCall ? besideOutput(settings.syntax) : settings.syntax;
  const calls = mayCall ? { ...syntax, idPrefix: `call_${randomBytes(10).toString('hex')}` } : undefined;
  const rules = new Rules();
  const grammar = rules.toGrammar(withThinking(rules, answerText(rules, settings, calls), thinking));
  return { grammar, reply: { thinking, calls } };
}
