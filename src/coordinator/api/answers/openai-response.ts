// Puts a request's deltas in the shapes of OpenAI's completions and chat completions.
import { tokenName } from '../../../model/text/token-bytes.js';
import { type CompletionDelta, emptyDelta } from '../../../requests/completion/completion-builder.js';
import type { ServedModel } from '../../../requests/validation.js';
import type { Summary, TokenLogprobs, ToolCallDelta } from '../../../services/grpc/messages.js';
import { promptTokensOf, type StoredRequest } from '../../state/stored-request.js';
import { roundOf } from './inspected-round.js';

/** Clients look for the thinking under vLLM's name for it, or under DeepSeek's. */
const reasoningOf = (reasoning: string | undefined) => reasoning && { reasoning, reasoning_content: reasoning };

/** A call, or a piece of one. Only its first piece has an id, a type and a name. */
function callOf({ id, name, arguments: text }: ToolCallDelta): object {
  return { ...(id && { id, type: 'function' }), function: { name, arguments: text } };
}

function messageOf({ text, reasoning, toolCalls }: CompletionDelta): object {
  const calls = toolCalls.length > 0 && { content: text || null, tool_calls: toolCalls.map(callOf) };
  return { role: 'assistant', content: text, refusal: null, ...reasoningOf(reasoning), ...calls };
}

function finishReasonOf({ finishReason, calledTools }: Summary): string {
  if (calledTools) return 'tool_calls';
  return finishReason === 'FINISH_REASON_STOP' ? 'stop' : 'length';
}

/** Builds the JSON objects of one request's answer, whole or as a stream's chunks. */
export class OpenAiResponse {
  readonly isChat: boolean;
  private readonly offsets: number[];
  private readonly opened = new Set<number>();
  private readonly summaries = new Map<number, Summary>();
  /** For each choice that has ended, how many of the prediction's tokens it repeats. */
  private readonly predicted = new Map<number, number>();

  /** `offsets` are where the client is resuming from. */
  constructor(
    private readonly request: StoredRequest,
    private readonly servedModel: Pick<ServedModel, 'name' | 'tokenizer'>,
    offsets: readonly number[],
  ) {
    this.isChat = request.id.startsWith('chat');
    this.offsets = Array.from({ length: request.n * request.prompts.length }, (_, choice) => offsets[choice] ?? 0);
  }

  /** How many completions the request has. */
  get choices(): number {
    return this.offsets.length;
  }

  /** The offsets, joined by commas, from which a client that has every chunk so far would resume. */
  get position(): string {
    return this.offsets.join();
  }

  /**
   * Returns the chunk that must go before this delta's own, if any. OpenAI's Python client counts the logprobs of a
   * choice's first chunk twice, so a chat with logprobs opens each choice with an empty one, as OpenAI's own server
   * does.
   */
  opening({ choice, logprobs }: CompletionDelta): object | undefined {
    if (!this.isChat || logprobs.length === 0 || !this.isUnopened(choice)) return undefined;
    return this.chunk(emptyDelta(choice));
  }

  chunk(delta: CompletionDelta): object {
    const role = this.isUnopened(delta.choice) ? { role: 'assistant' } : {};
    const content = this.isChat ? { delta: { ...role, ...this.deltaOf(delta) } } : { text: delta.text };
    this.opened.add(delta.choice);
    this.note(delta);
    return { ...this.envelope(true), choices: [{ ...this.fieldsOf(delta), ...content, offset: delta.offset }] };
  }

  /** The chunk that reports the usage, which follows all the others. */
  usageChunk(): object {
    return { ...this.envelope(true), choices: [], usage: this.usage() };
  }

  /** The whole answer. `deltas` has all of each choice as one delta, and `note` must have seen their parts. */
  whole(deltas: readonly CompletionDelta[]): object {
    return { ...this.envelope(false), choices: deltas.map((delta) => this.choice(delta)), usage: this.usage() };
  }

  /** One of the `choices` of a whole answer. */
  choice(delta: CompletionDelta): object {
    const content = this.isChat ? { message: messageOf(delta) } : { text: delta.text };
    return { ...this.fieldsOf(delta), ...content };
  }

  /** Counts a delta towards the usage, and moves its choice's offset on. */
  note({ choice, summary, predicted, offset }: CompletionDelta): void {
    this.offsets[choice] = Math.max(this.offsets[choice]!, offset);
    if (summary) this.summaries.set(choice, summary);
    if (predicted !== undefined) this.predicted.set(choice, predicted);
  }

  /** A reply that may have calls gets no empty content, so that one with only calls comes to none at all. */
  private deltaOf({ text, reasoning, toolCalls }: CompletionDelta): object {
    const calls = toolCalls.map((call) => ({ index: call.index, ...callOf(call) }));
    return {
      ...((text || !this.request.prompts[0]!.reply?.calls) && { content: text }),
      ...reasoningOf(reasoning),
      ...(calls.length > 0 && { tool_calls: calls }),
    };
  }

  private isUnopened(choice: number): boolean {
    return this.offsets[choice] === 0 && !this.opened.has(choice);
  }

  private envelope(streamed: boolean): object {
    const { id, createdAt } = this.request;
    const object = this.isChat ? `chat.completion${streamed ? '.chunk' : ''}` : 'text_completion';
    return { id, object, created: Math.floor(createdAt / 1000), model: this.servedModel.name };
  }

  private fieldsOf(delta: CompletionDelta): object {
    const { choice, summary } = delta;
    const reason = summary && finishReasonOf(summary);
    const asked = this.request.prompts[0]!.logprobs !== undefined;
    const logprobs = asked ? (this.isChat ? this.chatLogprobs(delta) : this.textLogprobs(delta)) : null;
    const inspected = this.request.prompts[0]!.inspect && {
      rounds: delta.steps?.map((step) => roundOf(step, this.servedModel.tokenizer)),
    };
    const rule = summary?.accept && { accept: summary.accept, relaxed_tokens: summary.relaxed };
    return {
      index: choice,
      logprobs,
      finish_reason: reason,
      ...(summary && { seed: summary.seed }),
      ...(summary?.exactSeed && { exact_seed: summary.exactSeed }),
      ...rule,
      ...inspected,
    };
  }

  private textLogprobs({ tokens, logprobs, starts }: CompletionDelta): object {
    const name = (token: number) => tokenName(this.servedModel.tokenizer.bytesOf(token));
    const alternativesAt = ({ logprob, top }: TokenLogprobs, at: number) =>
      Object.fromEntries([...top, { token: tokens[at]!, logprob }].map((each) => [name(each.token), each.logprob]));
    // An echoed prompt's first token has NaN, which JSON writes as null.
    return {
      tokens: tokens.map(name),
      token_logprobs: logprobs.map(({ logprob }) => logprob),
      top_logprobs: logprobs.map((entry, at) => (Number.isNaN(entry.logprob) ? null : alternativesAt(entry, at))),
      text_offset: starts,
    };
  }

  private chatLogprobs({ tokens, logprobs }: CompletionDelta): object {
    const entry = ({ token, logprob }: { token: number; logprob: number }) => {
      const bytes = this.servedModel.tokenizer.bytesOf(token);
      return { token: tokenName(bytes), logprob, bytes: [...bytes] };
    };
    const content = logprobs.map(({ logprob, top }, at) => ({
      ...entry({ token: tokens[at]!, logprob }),
      top_logprobs: top.map(entry),
    }));
    return { content, refusal: null };
  }

  /** The token counts of the whole request. An ended completion's offset is one more than its number of tokens. */
  usage(): object {
    const { prompts, n } = this.request;
    const prompt = promptTokensOf(this.request);
    const cached = prompts.reduce((sum, _, index) => sum + (this.summaries.get(index * n)?.cachedTokens ?? 0), 0);
    const completion = this.offsets.reduce((sum, offset) => sum + offset - 1, 0);
    const reasoning = [...this.summaries.values()].reduce((sum, { reasoningTokens = 0 }) => sum + reasoningTokens, 0);
    const details = { ...this.predictionUsage(), ...(reasoning > 0 && { reasoning_tokens: reasoning }) };
    return {
      prompt_tokens: prompt,
      completion_tokens: completion,
      total_tokens: prompt + completion,
      prompt_tokens_details: { cached_tokens: cached },
      ...(Object.keys(details).length > 0 && { completion_tokens_details: details }),
    };
  }

  /** The counts are left out if the client resumed after some choice's end, since that choice has not been counted. */
  private predictionUsage(): object | undefined {
    const { prediction } = this.request;
    if (!prediction || this.predicted.size < this.choices) return undefined;
    const accepted = [...this.predicted.values()].reduce((sum, count) => sum + count, 0);
    const rejected = this.choices * prediction.length - accepted;
    return { accepted_prediction_tokens: accepted, rejected_prediction_tokens: rejected };
  }
}
