import { OutriderError } from '../../errors.js';
import type { Tokenizer } from '../../model/text/tokenizer.js';
import type {
  DecodeResponse,
  FinishReason,
  GenerateResponse,
  Rendezvous,
  SearchResult,
  Step,
  Summary,
  TokenLogprobs,
} from '../../services/grpc/messages.js';
import { reportedArithmetic } from '../../services/grpc/reported-arithmetic.js';
import { addCallDelta, noParts, ReplyParser, type ReplyParts } from '../reply/reply-parser.js';
import { addTimings, NO_TIME } from '../timing.js';
import type { ValidRequest } from '../validation.js';
import { Detokenizer } from './detokenizer.js';
import { predictionOverlap } from './prediction-overlap.js';
import { StopScanner } from './stop-scanner.js';

/** What a target reported for one completion. */
export interface TargetProgress extends Omit<DecodeResponse, 'attempt'> {
  readonly choice: number;
  /** The target's engine, from its status. The first release did not record it. */
  readonly engine?: string | undefined;
  /** The target's arithmetic, from its status. The first release did not record it. */
  readonly arithmetic?: string | undefined;
}

/** Makes progress that no target reported, such as an edge client's own tokens. */
export function progressOf(
  position: number,
  tokens: readonly number[],
  more: Partial<TargetProgress> = {},
): TargetProgress {
  const step = { tokens: [...tokens], drafted: 0, accepted: 0, relaxed: [], drafter: '', logprobs: [] };
  const steps = tokens.length > 0 ? [{ ...step, rendezvous: 'RENDEZVOUS_UNSPECIFIED' as const }] : [];
  return {
    choice: 0,
    position,
    steps,
    timing: null,
    finishReason: 'FINISH_REASON_UNSPECIFIED',
    cachedTokens: 0,
    ...more,
  };
}

/** The next part of a completion, for its client. */
export interface CompletionDelta extends Omit<GenerateResponse, 'requestId'> {
  /** Where each token starts in the completion's text, in code points. */
  readonly starts: number[];
  /** The steps that the tokens came from. Only a request that is inspected has them. */
  readonly steps?: InspectedStep[];
  /** The result of a beam search, on its last delta. */
  readonly search?: SearchResult;
  /** How many of the prediction's tokens the completion repeats. It is set on the last delta, if there is a prediction. */
  readonly predicted?: number | undefined;
}

export function emptyDelta(choice: number): CompletionDelta {
  return { choice, text: '', toolCalls: [], tokens: [], logprobs: [], starts: [], steps: [], summary: null, offset: 0 };
}

/** Appends more of a reply to a delta. */
export function addParts(
  delta: CompletionDelta,
  { text, reasoning, toolCalls }: Pick<CompletionDelta, keyof ReplyParts>,
): void {
  delta.text += text;
  if (reasoning) delta.reasoning = (delta.reasoning ?? '') + reasoning;
  for (const call of toolCalls) addCallDelta(delta.toolCalls, call);
}

export interface InspectedStep {
  readonly step: Step;
  /** The step's tokens that are in the delta: each one's index in the step, and the text that it completes. */
  readonly output: readonly { readonly index: number; readonly text: string }[];
}

/** The counts of one pass of the target. Tokens after the completion's end are left out of all but `drafted`. */
export interface RoundCounts {
  readonly tokens: number;
  readonly drafted: number;
  readonly accepted: number;
  readonly relaxed: number;
  /** The round's outcome under the mirror schedule. A step that an earlier release stored has none. */
  readonly rendezvous?: Rendezvous;
}

/** One completion's output. It takes the target's steps token by token, so text, ids, logprobs and counts all end together. */
export class CompletionBuilder {
  /** The tokens so far. A request's completions share their prompt, which may be long, so it is not copied here. */
  readonly output: number[] = [];
  /** The completion's summary, which is set once it has ended. */
  summary: Summary | undefined;
  /** How the target that wrote the last tokens rounds; undefined until one has written any. */
  arithmetic: string | undefined;
  private engine = '';
  private engineChanged = false;
  private readonly detokenizer: Detokenizer;
  private readonly scanner: StopScanner;
  private readonly parser: ReplyParser | undefined;
  private grammarMs = 0;
  private reasoningTokens = 0;
  private readonly roundsByDrafter = new Map<string, number>();
  private readonly roundsWithoutDraft = new Map<string, number>();
  private readonly counts = { rounds: 0, plainMs: 0, drafted: 0, accepted: 0, relaxed: 0, cachedTokens: 0 };
  private timing = NO_TIME;
  private characters = 0;

  /** What the client already has, up to `offset`, is left out of the deltas. */
  constructor(
    readonly request: ValidRequest,
    tokenizer: Pick<Tokenizer, 'decode' | 'decodeWithMarkers'>,
    private readonly offset = 0,
  ) {
    const { reply, prompt, sampling } = request;
    const decoder = reply ? { decode: (tokens: readonly number[]) => tokenizer.decodeWithMarkers(tokens) } : tokenizer;
    this.detokenizer = new Detokenizer(decoder, prompt);
    this.parser = reply && new ReplyParser(reply, sampling.choice);
    this.scanner = new StopScanner(request.stop);
  }

  get generated(): number {
    return this.output.length;
  }

  /** The number of tokens in the prompt and the output together. */
  get length(): number {
    return this.request.prompt.length + this.output.length;
  }

  /**
   * Takes in a target's report, and returns what is new in it for the client. Tokens that are in the output already are
   * skipped, so an attempt may repeat an earlier one. The last delta has the summary.
   */
  take(progress: TargetProgress, onRound?: (round: RoundCounts) => void): CompletionDelta {
    const { choice, steps, timing, finishReason, cachedTokens, search } = progress;
    const inspected = this.request.inspect && { steps: [] };
    const delta: CompletionDelta = {
      choice,
      text: '',
      toolCalls: [],
      tokens: [],
      logprobs: [],
      starts: [],
      summary: null,
      offset: 0,
      ...inspected,
      ...(search && { search }),
    };
    if (this.summary) return delta;
    let known = this.length - progress.position;
    if (known < 0)
      throw new OutriderError(
        'DATA_LOSS',
        `tokens are missing: position ${progress.position} came in place of ${this.length}`,
      );
    if (this.generated === 0) this.counts.cachedTokens = cachedTokens;
    if (known === 0) this.timing = addTimings(this.timing, timing ?? NO_TIME);
    // Progress with no timing is a client's own tokens.
    if (timing) this.noteTarget(progress);
    for (const step of steps) {
      if (known < step.tokens.length && !this.scanner.stopped) {
        if (this.generated === 0) this.takePrompt(step, delta);
        const round = this.takeStep(step, Math.max(0, known), delta);
        onRound?.(round);
      }
      known -= step.tokens.length;
    }
    const reason = this.scanner.stopped ? 'FINISH_REASON_STOP' : finishReason;
    if (reason === 'FINISH_REASON_UNSPECIFIED') return { ...delta, offset: this.generated };
    this.summary = this.summarise(this.request.echo?.mode === 'alone' ? 'FINISH_REASON_LENGTH' : reason);
    if (this.offset > this.generated) return { ...delta, tokens: [], logprobs: [], starts: [] };
    const { prediction } = this.request;
    addParts(delta, this.parse(this.scanner.flush(), true));
    return {
      ...delta,
      ...(prediction && { predicted: predictionOverlap(prediction, this.output) }),
      summary: this.summary,
      offset: this.generated + 1,
    };
  }

  private noteTarget({ engine = '', arithmetic }: TargetProgress): void {
    const current = reportedArithmetic(arithmetic);
    this.engineChanged ||= (this.arithmetic ?? current) !== current;
    this.arithmetic = current;
    this.engine = engine;
  }

  /** Starts the first delta with the prompt, if that is to be echoed. Its first token has no log-probability, so gets NaN. */
  private takePrompt({ promptLogprobs }: Step, delta: CompletionDelta): void {
    const { echo, prompt } = this.request;
    if (!echo) return;
    this.characters = [...echo.text].length;
    if (this.offset > 0) return;
    const logprobs = promptLogprobs ? [{ logprob: Number.NaN, top: [] }, ...promptLogprobs.entries] : [];
    Object.assign(delta, { text: echo.text, tokens: [...prompt], starts: [...echo.starts], logprobs });
  }

  private takeStep(step: Step, from: number, delta: CompletionDelta): RoundCounts {
    const { tokens, drafted, accepted, drafter, logprobs, rendezvous, relaxed = [], noDraft, plainMs = 0 } = step;
    const output: InspectedStep['output'][number][] = [];
    const { sampling, echo } = this.request;
    const round = { tokens: 0, drafted, accepted: 0, relaxed: 0, rendezvous };
    if (this.generated > 0) this.counts.rounds++;
    if (drafter) this.roundsByDrafter.set(drafter, (this.roundsByDrafter.get(drafter) ?? 0) + 1);
    if (noDraft) this.roundsWithoutDraft.set(noDraft, (this.roundsWithoutDraft.get(noDraft) ?? 0) + 1);
    for (let index = from; index < tokens.length; index++) {
      const token = tokens[index]!;
      if (this.scanner.stopped || echo?.mode === 'alone') break;
      if (sampling.endTokens.includes(token)) {
        // A tool that scores a prompt asks for one new token and drops the last entry, so an end token needs its entry.
        if (echo && logprobs[index]) this.addToken(delta, token, logprobs[index]);
        break;
      }
      this.output.push(token);
      round.tokens++;
      if (index < accepted) round.accepted++;
      if (relaxed.includes(index)) round.relaxed++;
      const own = this.detokenizer.push(token);
      const parts = this.parse(this.scanner.push(own, this.generated > sampling.minTokens), false);
      if (this.parser?.isThinking) this.reasoningTokens++;
      if (this.generated > this.offset) {
        this.addToken(delta, token, logprobs[index]);
        addParts(delta, parts);
        delta.draftMarks = (delta.draftMarks ?? '') + (index < accepted ? '1' : '0').repeat([...parts.text].length);
        output.push({ index, text: own });
      }
      this.characters += [...own].length;
    }
    if (output.length > 0) delta.steps?.push({ step, output });
    this.counts.plainMs += plainMs * (tokens.length - from);
    this.grammarMs += step.grammarMs ?? 0;
    this.counts.drafted += drafted;
    this.counts.accepted += round.accepted;
    this.counts.relaxed += round.relaxed;
    return round;
  }

  /** Splits more of the output's text into the reply's parts. With `isLast`, nothing is held back. */
  private parse(text: string, isLast: boolean): ReplyParts {
    const parts = noParts();
    if (!this.parser) return { ...parts, text };
    this.parser.push(text, parts);
    if (isLast) this.parser.flush(parts);
    return parts;
  }

  private addToken(delta: CompletionDelta, token: number, logprobs: TokenLogprobs | undefined): void {
    delta.tokens.push(token);
    delta.starts.push(this.characters);
    if (logprobs) delta.logprobs.push(logprobs);
  }

  private summarise(finishReason: FinishReason): Summary {
    const { prompt, sampling, acceptance } = this.request;
    const roundsByDrafter = Object.fromEntries(this.roundsByDrafter);
    return {
      ...this.counts,
      finishReason,
      promptTokens: prompt.length,
      seed: sampling.seed,
      ...(sampling.exactSeed && { exactSeed: sampling.exactSeed }),
      accept: acceptance?.rule ?? '',
      roundsByDrafter,
      roundsWithoutDraft: Object.fromEntries(this.roundsWithoutDraft),
      timing: this.timing,
      engine: this.engine,
      engineChanged: this.engineChanged,
      ...(this.grammarMs > 0 && { grammarMs: this.grammarMs }),
      ...(finishReason === 'FINISH_REASON_STOP' && this.parser?.endsInCall && { calledTools: true }),
      ...(this.reasoningTokens > 0 && { reasoningTokens: this.reasoningTokens }),
      ...(this.scanner.stopped && { stopString: this.scanner.match }),
    };
  }
}
