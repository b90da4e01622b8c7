// The turns of a chat, and which of them to give up when the context is full.
import type { Message } from '../../client/types.js';

/** The tokens to keep free for an answer, unless that is over a quarter of the context. */
const ANSWER_TOKENS = 1024;
/** The chat has no tokenizer, so it guesses the size of a text that the server has not counted yet. */
const CHARACTERS_PER_TOKEN = 3;

interface Exchange {
  readonly question: string;
  readonly answer: string;
  readonly tokens: number;
}

const guessTokens = (text: string) => Math.ceil(text.length / CHARACTERS_PER_TOKEN);
const tokensIn = (exchanges: readonly Exchange[]) => exchanges.reduce((sum, { tokens }) => sum + tokens, 0);

export class ChatHistory {
  private exchanges: Exchange[] = [];

  constructor(
    private readonly contextLength: number,
    public system: string | undefined,
  ) {}

  get length(): number {
    return this.exchanges.length;
  }

  /**
   * How many of the oldest exchanges must go before this question. Dropping any has the model read the rest again, so
   * enough go to leave half of the context free.
   */
  countToDrop(question: string): number {
    const answerTokens = Math.min(ANSWER_TOKENS, this.contextLength / 4);
    const used = (dropped: number) => tokensIn(this.exchanges.slice(dropped)) + guessTokens(question);
    if (used(0) + answerTokens <= this.contextLength) return 0;
    let count = 0;
    while (count < this.length && used(count) > this.contextLength / 2) count++;
    return count;
  }

  messagesFor(question: string, dropped: number): Message[] {
    const earlier = this.exchanges.slice(dropped).flatMap((exchange) => [
      { role: 'user', content: exchange.question },
      { role: 'assistant', content: exchange.answer },
    ]);
    return [
      ...(this.system ? [{ role: 'system', content: this.system }] : []),
      ...earlier,
      { role: 'user', content: question },
    ];
  }

  /** `totalTokens` is the server's count for the whole conversation, if it has given one. */
  add(question: string, answer: string, dropped: number, totalTokens: number | undefined): void {
    const kept = this.exchanges.slice(dropped);
    const tokens =
      totalTokens === undefined ? guessTokens(question + answer) : Math.max(1, totalTokens - tokensIn(kept));
    this.exchanges = [...kept, { question, answer, tokens }];
  }

  /** Forgets the last exchange, and returns its question. */
  undo(): string | undefined {
    return this.exchanges.pop()?.question;
  }

  clear(): void {
    this.exchanges = [];
  }
}
