import fs from 'node:fs';
import path from 'node:path';
import { Template } from '@huggingface/jinja';
import { messageOf, OutriderError } from '../../errors.js';
import { CHAT_TEMPLATE, type ModelSource } from '../checkpoint/layout.js';
import { type Json, readText } from '../files.js';
import type { TokenizerFiles } from './tokenizer-files.js';

export interface ChatMessage {
  readonly role: string;
  readonly content: string;
  /** The speaker's name. Few templates show it. */
  readonly name?: string;
}

/** The template in chat_template.jinja or, in older checkpoints, in tokenizer_config.json. */
export class ChatTemplate {
  private readonly text: unknown;
  /** What transformers gives a template, besides the messages and the functions that the library has. */
  private readonly variables: Json;
  private template: Template | undefined;

  constructor(
    private readonly source: ModelSource,
    { config, namedTokens }: TokenizerFiles,
    given?: string,
  ) {
    const file = path.join(source.folder, CHAT_TEMPLATE);
    const stored = given ?? (fs.existsSync(file) ? readText(file) : config.chat_template);
    this.text = Array.isArray(stored) ? stored.find((named) => named?.name === 'default')?.template : stored;
    this.variables = { ...namedTokens, tools: null, documents: null, add_generation_prompt: true };
  }

  get exists(): boolean {
    return typeof this.text === 'string';
  }

  /** Renders the conversation, up to where the assistant's answer starts. */
  render(messages: readonly ChatMessage[]): string {
    const { name } = this.source;
    if (typeof this.text !== 'string') {
      throw new OutriderError(
        'INVALID_ARGUMENT',
        `${name} has no chat template; give it a plain prompt, or serve it with --chat-template`,
      );
    }
    try {
      this.template ??= new Template(this.text);
      return this.template.render({ ...this.variables, messages });
    } catch (error) {
      throw new OutriderError('INVALID_ARGUMENT', `the chat template of ${name} failed: ${messageOf(error)}`);
    }
  }
}
