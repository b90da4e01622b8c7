// Writes an answer as OpenAI's Responses API does.
import type { Json } from '../../../model/files.js';
import type { CompletionDelta } from '../../../requests/completion/completion-builder.js';
import { promptTokensOf, type StoredRequest } from '../../state/stored-request.js';
import type { AnswerWriter, DeltaSource } from './answer-writer.js';
import { asOutriderError, openAiError } from './errors.js';
import { namedEvent } from './event-stream.js';
import { type BlockEvent, type ReplyBlock, ReplyBlocks } from './reply-blocks.js';

/** For each kind of block: how its item's id starts, and what its text is called in events. */
const KINDS = {
  reasoning: { idPrefix: 'rs', textName: 'reasoning_text' },
  text: { idPrefix: 'msg', textName: 'output_text' },
  call: { idPrefix: 'fc', textName: 'function_call_arguments' },
};

function partOf({ kind, text }: ReplyBlock): object {
  return { type: KINDS[kind].textName, text, ...(kind === 'text' && { annotations: [], logprobs: [] }) };
}

export class ResponsesWriter implements AnswerWriter {
  private readonly reply = new ReplyBlocks();
  private sequenceNumber = 0;

  /** `settings` are those of the request, which a response repeats. */
  constructor(
    private readonly request: StoredRequest,
    private readonly model: string,
    private readonly settings: Json = {},
  ) {}

  async whole(read: DeltaSource): Promise<string> {
    await this.reply.readAll(read());
    return JSON.stringify(this.response());
  }

  async *events(deltas: AsyncIterable<CompletionDelta>): AsyncGenerator<string> {
    yield this.event('response.created', { response: this.response() });
    yield this.event('response.in_progress', { response: this.response() });
    for await (const event of this.reply.read(deltas)) yield [...this.eventsOf(event)].join('');
    yield this.event(`response.${this.status}`, { response: this.response() });
  }

  /** OpenAI's clients raise an event that has an `error`, and its API's reference has the same fields beside the type. */
  errorEvent(thrown: unknown): string {
    const { error } = openAiError(asOutriderError(thrown)).body;
    return this.event('error', { code: error.code, message: error.message, param: error.param, error });
  }

  private get status(): string {
    if (!this.reply.summary) return 'in_progress';
    return this.reply.isIncomplete ? 'incomplete' : 'completed';
  }

  private event(type: string, fields: object): string {
    return namedEvent({ type, sequence_number: this.sequenceNumber++, ...fields });
  }

  private *eventsOf({ type, block, text }: BlockEvent): Generator<string> {
    const { kind, index, name } = block;
    const hasPart = kind !== 'call';
    const place = { item_id: this.idOf(block), output_index: index, ...(hasPart && { content_index: 0 }) };
    const textEvent = (stage: string, fields: object) =>
      this.event(`response.${KINDS[kind].textName}.${stage}`, {
        ...place,
        ...fields,
        ...(kind === 'text' && { logprobs: [] }),
      });
    if (type === 'open') {
      const item = { ...this.itemOf(block), status: 'in_progress', ...(hasPart && { content: [] }) };
      yield this.event('response.output_item.added', { output_index: index, item });
      if (hasPart) yield this.event('response.content_part.added', { ...place, part: partOf(block) });
    } else if (type === 'more') {
      yield textEvent('delta', { delta: text });
    } else {
      yield textEvent('done', hasPart ? { text: block.text } : { name, arguments: block.text });
      if (hasPart) yield this.event('response.content_part.done', { ...place, part: partOf(block) });
      yield this.event('response.output_item.done', { output_index: index, item: this.itemOf(block) });
    }
  }

  private idOf({ kind, index }: ReplyBlock): string {
    return `${this.request.id.replace(/^\w+-/, `${KINDS[kind].idPrefix}_`)}${index}`;
  }

  private itemOf(block: ReplyBlock): object {
    const { kind, text, callId, name } = block;
    const isCutShort = this.reply.isIncomplete && block === this.reply.blocks.at(-1);
    const common = { id: this.idOf(block), status: isCutShort ? 'incomplete' : 'completed' };
    if (kind === 'call') return { ...common, type: 'function_call', call_id: callId, name, arguments: text };
    const content = [partOf(block)];
    return kind === 'text'
      ? { ...common, type: 'message', role: 'assistant', content }
      : { ...common, type: 'reasoning', summary: [], content };
  }

  /** The response as far as it has come. */
  private response(): object {
    const { request, reply } = this;
    return {
      id: request.id.replace(/^\w+-/, 'resp_'),
      object: 'response',
      created_at: Math.floor(request.createdAt / 1000),
      status: this.status,
      error: null,
      incomplete_details: reply.isCutShort ? { reason: 'max_output_tokens' } : null,
      model: this.model,
      output: reply.blocks.map((block) => this.itemOf(block)),
      ...this.settings,
      store: false,
      usage: reply.summary ? this.usage() : null,
    };
  }

  private usage(): object {
    const { summary, outputTokens } = this.reply;
    const inputTokens = promptTokensOf(this.request);
    return {
      input_tokens: inputTokens,
      input_tokens_details: { cached_tokens: summary!.cachedTokens },
      output_tokens: outputTokens,
      output_tokens_details: { reasoning_tokens: summary!.reasoningTokens ?? 0 },
      total_tokens: inputTokens + outputTokens,
    };
  }
}
