import type { Tokenizer } from '../model/text/tokenizer.js';
import type { DecodeResponse, FinishReason, GenerateResponse, Step, Summary } from '../services/grpc/messages.js';
import { addTimings, NO_TIME } from '../services/timing.js';
import { Detokenizer } from './detokenizer.js';
import type { ValidRequest } from './request.js';
import { StopScanner } from './stop-scanner.js';

/** One request's output. It takes the target's steps token by token, so text, ids, logprobs and counts all end together. */
export class Completion {
  /** The prompt and the output so far: all that a new attempt needs. */
  readonly tokens: number[];
  private readonly detokenizer: Detokenizer;
  private readonly scanner: StopScanner;
  private readonly roundsByDrafter = new Map<string, number>();
  private readonly counts = { rounds: 0, drafted: 0, accepted: 0 };
  private timing = NO_TIME;

  constructor(
    private readonly request: ValidRequest,
    tokenizer: Pick<Tokenizer, 'decode'>,
  ) {
    this.tokens = [...request.prompt];
    this.detokenizer = new Detokenizer(tokenizer, request.prompt);
    this.scanner = new StopScanner(request.stop);
  }

  /** The next message for the client. It has a summary if it is the last. */
  take({ position, steps, timing, finishReason }: DecodeResponse): GenerateResponse {
    if (position !== this.tokens.length)
      throw new Error(`the target sent position ${position} in place of ${this.tokens.length}`);
    const response: GenerateResponse = { text: '', tokens: [], logprobs: [], summary: null };
    this.timing = addTimings(this.timing, timing ?? NO_TIME);
    for (const step of steps) {
      this.takeStep(step, response);
      if (this.scanner.stopped) return { ...response, summary: this.summary('FINISH_REASON_STOP') };
    }
    if (finishReason === 'FINISH_REASON_UNSPECIFIED') return response;
    return { ...response, text: response.text + this.scanner.flush(), summary: this.summary(finishReason) };
  }

  private takeStep({ tokens, drafted, accepted, drafter, logprobs }: Step, response: GenerateResponse): void {
    const { prompt, sampling } = this.request;
    if (this.tokens.length > prompt.length) this.counts.rounds++;
    this.counts.drafted += drafted;
    if (drafter) this.roundsByDrafter.set(drafter, (this.roundsByDrafter.get(drafter) ?? 0) + 1);
    for (const [index, token] of tokens.entries()) {
      if (this.scanner.stopped || sampling.endTokens.includes(token)) return;
      this.tokens.push(token);
      if (index < accepted) this.counts.accepted++;
      response.tokens.push(token);
      if (logprobs[index]) response.logprobs.push(logprobs[index]);
      response.text += this.scanner.push(
        this.detokenizer.push(token),
        this.tokens.length - prompt.length > sampling.minTokens,
      );
    }
  }

  private summary(finishReason: FinishReason): Summary {
    const { prompt, sampling } = this.request;
    const roundsByDrafter = Object.fromEntries(this.roundsByDrafter);
    return {
      ...this.counts,
      finishReason,
      promptTokens: prompt.length,
      seed: sampling.seed,
      roundsByDrafter,
      timing: this.timing,
    };
  }
}
