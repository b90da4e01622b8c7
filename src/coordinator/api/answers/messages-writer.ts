// Writes an answer as Anthropic's Messages API does.
import type { CompletionDelta } from '../../../requests/completion/completion-builder.js';
import { promptTokensOf, type StoredRequest } from '../../state/stored-request.js';
import type { AnswerWriter, DeltaSource } from './answer-writer.js';
import { anthropicError, asOutriderError } from './errors.js';
import { namedEvent } from './event-stream.js';
import { type BlockEvent, type ReplyBlock, ReplyBlocks } from './reply-blocks.js';

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Adds a field to an object's JSON. The field's own JSON is kept as it is, so that no number of it is rounded. */
const jsonWith = (fields: object, name: string, json: string) =>
  `${JSON.stringify(fields).slice(0, -1)},"${name}":${json}}`;

function contentOf({ kind, text, callId, name }: ReplyBlock): object {
  if (kind === 'call') return { type: 'tool_use', id: callId, name, input: {} };
  return kind === 'text' ? { type: 'text', text } : { type: 'thinking', thinking: text, signature: '' };
}

/** A call that was cut short has no whole arguments, and this API has no way to give a part. */
function wholeContentOf(block: ReplyBlock): string {
  const content = contentOf(block);
  if (block.kind !== 'call' || !isJson(block.text)) return JSON.stringify(content);
  return jsonWith({ ...content, input: undefined }, 'input', block.text);
}

function deltaOf({ kind }: ReplyBlock, text: string | undefined): object {
  if (kind === 'call') return { type: 'input_json_delta', partial_json: text };
  return kind === 'text' ? { type: 'text_delta', text } : { type: 'thinking_delta', thinking: text };
}

function eventOf({ type, block, text }: BlockEvent): string {
  const { index } = block;
  if (type === 'open') return namedEvent({ type: 'content_block_start', index, content_block: contentOf(block) });
  if (type === 'more') return namedEvent({ type: 'content_block_delta', index, delta: deltaOf(block, text) });
  return namedEvent({ type: 'content_block_stop', index });
}

export class MessagesWriter implements AnswerWriter {
  private readonly reply = new ReplyBlocks();

  constructor(
    private readonly request: StoredRequest,
    private readonly model: string,
  ) {}

  async whole(read: DeltaSource): Promise<string> {
    await this.reply.readAll(read());
    return jsonWith(this.envelope(), 'content', `[${this.reply.blocks.map(wholeContentOf).join()}]`);
  }

  async *events(deltas: AsyncIterable<CompletionDelta>): AsyncGenerator<string> {
    yield namedEvent({ type: 'message_start', message: { ...this.envelope(), content: [] } });
    for await (const event of this.reply.read(deltas)) yield eventOf(event);
    yield namedEvent({ type: 'message_delta', delta: this.ending(), usage: this.usage() });
    yield namedEvent({ type: 'message_stop' });
  }

  errorEvent(error: unknown): string {
    return namedEvent(anthropicError(asOutriderError(error)).body);
  }

  /** The message as far as it has come, without its content. */
  private envelope(): object {
    const id = this.request.id.replace(/^\w+-/, 'msg_');
    return {
      id,
      type: 'message',
      role: 'assistant',
      model: this.model,
      ...this.ending(),
      usage: this.usage(),
    };
  }

  private ending(): object {
    const { summary, isCutShort } = this.reply;
    if (!summary || isCutShort) return { stop_reason: summary ? 'max_tokens' : null, stop_sequence: null };
    if (summary.calledTools) return { stop_reason: 'tool_use', stop_sequence: null };
    return {
      stop_reason: summary.stopString ? 'stop_sequence' : 'end_turn',
      stop_sequence: summary.stopString ?? null,
    };
  }

  /** Here `input_tokens` leaves out those that came from the cache. */
  private usage(): object {
    const cached = this.reply.summary?.cachedTokens ?? 0;
    return {
      input_tokens: promptTokensOf(this.request) - cached,
      cache_read_input_tokens: cached,
      cache_creation_input_tokens: 0,
      output_tokens: this.reply.outputTokens,
    };
  }
}
