import { AnswerView } from './answer-view.js';
import { find, fromTemplate, setText } from './dom.js';
import { explainFinish, explainInterruption, withAdvice } from './endings.js';
import { describeRace } from './race.js';
import { type AnswerEnding, type CompletionRequest, complete } from './server.js';
import type { Stepper } from './stepper.js';
import type { Overview } from './wire.js';

/** What the user sent and the answer to it. A race puts the same answer, by plain decoding, beside that one. */
export class ChatTurn {
  readonly element = fromTemplate('#turn-template');
  readonly drafted: AnswerView;
  readonly plain: AnswerView;
  /** Set once the server has ended the answer. */
  finish: AnswerEnding | undefined;
  /** The result of the turn's race, if one was run to its end. */
  raceResult: string | undefined;

  /** `text` is what the user typed, and `server` is what was served when it was sent. */
  constructor(
    readonly text: string,
    private readonly request: CompletionRequest,
    readonly server: Overview,
    private readonly stepper: Stepper,
  ) {
    const onPick = (view: AnswerView, round: number) => stepper.open(view, round);
    this.drafted = new AnswerView('With a drafter', onPick);
    this.plain = new AnswerView('Plain decoding', onPick);
    this.plain.element.hidden = true;
    find('.lanes', this.element).append(this.drafted.element, this.plain.element);
    find('.inspect', this.element).addEventListener('click', () => stepper.open(this.drafted, 0));
    this.write('.asker', this.isChat ? 'You' : 'Prompt');
    this.write('.message', text);
    this.write('.answerer', server.model);
  }

  /** Whether it is part of a conversation, and not a prompt's continuation. */
  get isChat(): boolean {
    return 'messages' in this.request;
  }

  /** Whether any of the answer has come, or the server has said that it is empty. */
  get isAnswered(): boolean {
    return this.finish !== undefined || this.drafted.rounds.length > 0;
  }

  /** Streams the answer, and returns why it ended. */
  async answer(key: string, signal: AbortSignal): Promise<string> {
    const { request, drafted, server } = this;
    this.stepper.follow(drafted);
    try {
      this.finish = await this.record(drafted, request, key, signal);
    } catch (error) {
      this.write('.ending', explainInterruption(error as Error, signal));
      throw withAdvice(error as Error, request);
    }
    this.write('.seed', `Seed ${this.finish.seed}`);
    return this.write('.ending', explainFinish(this.finish, request, drafted, server.context_length));
  }

  /** Runs the finished answer's request and seed again with no drafter, and returns how the two compare. */
  async race(key: string, signal: AbortSignal): Promise<string> {
    const { request, drafted, plain } = this;
    this.raceResult = undefined;
    this.write('.verdict', '');
    plain.clear();
    // The plain view goes first, since it narrows the other, whose text then wraps anew.
    plain.enterRace();
    drafted.enterRace();
    this.stepper.follow(drafted);
    try {
      await this.record(plain, { ...request, seed: this.finish!.seed, drafter: 'none' }, key, signal);
    } catch (error) {
      this.write('.verdict', `The race has no result. ${explainInterruption(error as Error, signal)}`);
      throw error;
    }
    this.raceResult = describeRace(drafted, plain);
    return this.write('.verdict', this.raceResult);
  }

  /** Fills a view from a request's stream, and notes when each round came. */
  private record(
    view: AnswerView,
    request: CompletionRequest,
    key: string,
    signal: AbortSignal,
  ): Promise<AnswerEnding> {
    let firstAt: number | undefined;
    return complete(request, key, signal, (rounds) => {
      const now = performance.now();
      firstAt ??= now;
      view.add({ rounds, atMs: now - firstAt });
      this.stepper.draw();
    });
  }

  private write(selector: string, text: string): string {
    setText(find(selector, this.element), text);
    return text;
  }
}
