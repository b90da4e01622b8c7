import { ChatTurn } from './chat-turn.js';
import type { Composer } from './composer.js';
import { type Conversation, messagesOf } from './conversation.js';
import { find } from './dom.js';
import { replay } from './race.js';
import type { ServerWatch } from './server-watch.js';
import { readSettings, wantsChat } from './settings.js';
import type { Stepper } from './stepper.js';
import type { Tasks } from './tasks.js';
import type { Overview } from './wire.js';

const GENERATING = 'Generating…';
const RACING = 'Now the same seed with no drafter…';

/** What the page's buttons do. Each request first asks what is served now, so that it is of the kind the model takes. */
export class Actions {
  constructor(
    private readonly tasks: Tasks,
    private readonly server: ServerWatch,
    private readonly conversation: Conversation,
    private readonly composer: Composer,
    private readonly stepper: Stepper,
  ) {}

  /** Sends what is in the box. A message that gets no answer goes back there. */
  send(racing: boolean): void {
    const { composer, conversation } = this;
    const { text } = composer;
    let taken = composer.take(text);
    this.tasks.start(GENERATING, async (signal) => {
      const earlier = conversation.all;
      try {
        const overview = await this.server.refresh();
        // Only now may the page have learnt that this is a chat.
        taken ||= composer.take(text);
        return await this.ask(text, earlier, overview, racing, signal);
      } finally {
        if (taken && conversation.all === earlier) composer.giveBack(text);
      }
    });
  }

  /** Replaces the last answer with a new one, under the present settings. */
  retry(): void {
    this.tasks.start(GENERATING, async (signal) => this.askAgain(await this.server.refresh(), false, signal));
  }

  /** Races the last answer. One that is incomplete, or is another model's, is generated again first. */
  raceLast(): void {
    this.tasks.start(RACING, async (signal) => {
      const overview = await this.server.refresh();
      const turn = this.conversation.last;
      const comparable = turn?.finish && turn.server.model === overview.model;
      return comparable ? turn.race(this.server.key, signal) : this.askAgain(overview, true, signal);
    });
  }

  replayLast(): void {
    this.tasks.start('Replaying…', async (signal) => {
      const turn = this.conversation.last;
      if (!turn?.raceResult) return '';
      const { drafted, plain, raceResult } = turn;
      this.stepper.follow(drafted);
      await replay([drafted, plain], signal, () => this.stepper.draw());
      return raceResult;
    });
  }

  /** Drops every turn. What is in the box stays. */
  startOver(): void {
    this.composer.focus();
    this.tasks.start('', async () => {
      this.show([]);
      return 'The earlier turns are cleared.';
    });
  }

  private async askAgain(overview: Overview, racing: boolean, signal: AbortSignal): Promise<string> {
    const { all, last } = this.conversation;
    return last ? this.ask(last.text, all.slice(0, -1), overview, racing, signal) : '';
  }

  /** Adds a turn after the earlier ones. If no answer comes, the conversation is left as it was. */
  private async ask(
    text: string,
    earlier: readonly ChatTurn[],
    overview: Overview,
    racing: boolean,
    signal: AbortSignal,
  ): Promise<string> {
    const before = this.conversation.all;
    // A continuation stands alone, so it lasts only until the next turn.
    const history = earlier.filter(({ isChat }) => isChat);
    const input = wantsChat() ? { messages: messagesOf(history, text) } : { prompt: text };
    const turn = new ChatTurn(text, { ...readSettings(), ...input }, overview, this.stepper);
    this.show([...history, turn]);
    find('#exchange').scrollIntoView({ block: 'nearest' });
    try {
      const ending = await turn.answer(this.server.key, signal);
      if (!racing) return ending;
      this.tasks.showStatus(RACING);
      return `${await turn.race(this.server.key, signal)} ${ending}`;
    } finally {
      if (!turn.isAnswered) this.show(before);
    }
  }

  private show(turns: readonly ChatTurn[]): void {
    this.conversation.show(turns);
    this.stepper.follow(turns.at(-1)?.drafted);
  }
}
