// OpenAI's Responses and Anthropic's Messages both give a reply as a list of blocks: the thinking, the text, and each call.
import type { CompletionDelta } from '../../../requests/completion/completion-builder.js';
import type { Summary } from '../../../services/grpc/messages.js';

export interface ReplyBlock {
  readonly kind: 'reasoning' | 'text' | 'call';
  /** Its place in the reply. */
  readonly index: number;
  /** All of it that has come. For a call, this is the arguments. */
  text: string;
  readonly callId?: string | undefined;
  readonly name?: string | undefined;
}

/** A block is opened, gets its text in pieces, and is closed before the next is opened. */
export interface BlockEvent {
  readonly type: 'open' | 'more' | 'close';
  readonly block: ReplyBlock;
  /** The piece that `more` adds. */
  readonly text?: string;
}

/** Gathers the one completion of a request. */
export class ReplyBlocks {
  readonly blocks: ReplyBlock[] = [];
  /** It is set before the last block is closed. */
  summary: Summary | undefined;
  outputTokens = 0;

  async *read(deltas: AsyncIterable<CompletionDelta>): AsyncGenerator<BlockEvent> {
    for await (const { reasoning, text, toolCalls, tokens, summary } of deltas) {
      this.outputTokens += tokens.length;
      if (reasoning) yield* this.add({ kind: 'reasoning' }, reasoning);
      if (text) yield* this.add({ kind: 'text' }, text);
      for (const call of toolCalls) yield* this.add({ kind: 'call', callId: call.id, name: call.name }, call.arguments);
      this.summary = summary ?? undefined;
    }
    if (this.blocks.length === 0) yield* this.add({ kind: 'text' }, '');
    yield { type: 'close', block: this.blocks.at(-1)! };
  }

  async readAll(deltas: AsyncIterable<CompletionDelta>): Promise<void> {
    for await (const _ of this.read(deltas));
  }

  get isCutShort(): boolean {
    return this.summary?.finishReason === 'FINISH_REASON_LENGTH';
  }

  /** Whether the last block lacks its end. A stop string can cut a call short too. */
  get isIncomplete(): boolean {
    return (
      this.isCutShort ||
      (this.blocks.at(-1)?.kind === 'call' && this.summary !== undefined && !this.summary.calledTools)
    );
  }

  private *add(start: Omit<ReplyBlock, 'index' | 'text'>, text: string): Generator<BlockEvent> {
    let block = this.blocks.at(-1);
    if (block?.kind !== start.kind || start.callId) {
      if (block) yield { type: 'close', block };
      block = { ...start, index: this.blocks.length, text: '' };
      this.blocks.push(block);
      yield { type: 'open', block };
    }
    block.text += text;
    if (text) yield { type: 'more', block, text };
  }
}
