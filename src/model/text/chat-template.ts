import fs from 'node:fs';
import path from 'node:path';
import { Template } from '@huggingface/jinja';
import { invalid, messageOf } from '../../errors.js';
import { CHAT_TEMPLATE, type ModelSource } from '../checkpoint/layout.js';
import { type Json, readText } from '../files.js';
import {
  type CallSyntax,
  GENERAL_SYNTAX,
  THINK_END,
  THINK_START,
  TOOL_FORMATS,
  type ToolFormat,
} from './reply-formats.js';
import type { TokenizerFiles } from './tokenizer-files.js';
import { inGeneralFormat, inOwnFormat, type ToolDefinition, type Turn, templateMessageOf } from './tool-turns.js';

export interface ChatMessage {
  readonly role: string;
  readonly content: string;
  /** The speaker's name. Few templates show it. */
  readonly name?: string;
}

/** What a template may be given besides the messages. */
export interface ChatExtras {
  readonly tools?: readonly ToolDefinition[];
  /** Further variables, such as `enable_thinking`. */
  readonly variables?: Json;
}

/** Whether a reply starts inside the model's thinking, or may start by opening it. */
export type ThinkingStart = 'open' | 'optional';

/**
 * Hermes's template looks up a property's type and trims its description, though either may be missing. Python's Jinja
 * allows that, and this library throws.
 */
function withSafeLookups(template: string): string {
  return template
    .replaceAll('[json_spec.type]', '[json_spec.type if json_spec.type is string else ""]')
    .replaceAll('param_fields.description|trim', '(param_fields.description or "")|trim');
}

/** The template in chat_template.jinja or, in older checkpoints, in tokenizer_config.json. */
export class ChatTemplate {
  private readonly text: unknown;
  /** The template for a conversation with tools. Some checkpoints have a second one for that. */
  private readonly toolText: string;
  /** It is undefined if the template takes no tools, or has a format that is not known. */
  private readonly toolFormat: ToolFormat | undefined;
  /** What transformers gives a template, besides the messages and the functions that the library has. */
  private readonly variables: Json;
  private readonly parsed = new Map<string, Template>();

  constructor(
    private readonly source: ModelSource,
    { config, namedTokens }: TokenizerFiles,
    given?: string,
  ) {
    const file = path.join(source.folder, CHAT_TEMPLATE);
    const stored = given ?? (fs.existsSync(file) ? readText(file) : config.chat_template);
    const named = (name: string) =>
      Array.isArray(stored) ? stored.find((each) => each?.name === name)?.template : stored;
    this.text = named('default');
    this.toolText = String(named('tool_use') ?? this.text);
    const takesTools = /\{[{%][^}]*\btools\b/.test(this.toolText);
    this.toolFormat = Object.values(TOOL_FORMATS).find(({ matches }) => takesTools && matches(this.toolText));
    this.variables = { ...namedTokens, tools: null, documents: null, add_generation_prompt: true };
  }

  get exists(): boolean {
    return typeof this.text === 'string';
  }

  /** How the model is asked to write its calls. */
  get callSyntax(): CallSyntax {
    return this.toolFormat?.syntax ?? GENERAL_SYNTAX;
  }

  /** Says how the reply to a rendered conversation starts. It is undefined if the model will not think. */
  thinkingAfter(rendered: string): ThinkingStart | undefined {
    if (![THINK_START, THINK_END].some((marker) => String(this.text).includes(marker))) return undefined;
    const end = rendered.trimEnd();
    // A template turns thinking off by writing an empty stretch of it.
    return end.endsWith(THINK_START) ? 'open' : end.endsWith(THINK_END) ? undefined : 'optional';
  }

  /** Renders the conversation, up to where the assistant's answer starts. */
  render(turns: readonly Turn[], { tools = [], variables = {} }: ChatExtras = {}): string {
    const { text, toolText, toolFormat } = this;
    if (typeof text !== 'string')
      throw invalid(
        `${this.source.name} has no chat template; give it a plain prompt, or serve it with --chat-template`,
      );
    if (tools.length === 0 && !turns.some(({ calls, callId }) => calls?.length || callId))
      return this.run(text, turns, variables);
    if (toolFormat) {
      const listed = tools.length > 0 ? tools.map((tool) => ({ type: 'function', function: tool })) : null;
      const own = inOwnFormat(turns, toolFormat, toolText.includes('tool_calls'));
      return this.run(toolText, own, { ...variables, tools: listed ?? (toolText === text ? null : []) });
    }
    try {
      return this.run(text, inGeneralFormat(turns, tools, true), variables);
    } catch {
      // Some templates refuse a system message.
      return this.run(text, inGeneralFormat(turns, tools, false), variables);
    }
  }

  private run(text: string, turns: readonly Turn[], variables: Json): string {
    try {
      if (!this.parsed.has(text)) this.parsed.set(text, new Template(withSafeLookups(text)));
      return this.parsed.get(text)!.render({ ...this.variables, ...variables, messages: turns.map(templateMessageOf) });
    } catch (error) {
      throw invalid(`the chat template of ${this.source.name} failed: ${messageOf(error)}`);
    }
  }
}
