import type { ChatTurn } from './chat-turn.js';
import { find, isScrolledToEnd, setText } from './dom.js';
import type { ConversationMessage } from './server.js';
import type { Overview } from './wire.js';

/** The turns on the page. It stays scrolled to the newest text, unless the user has scrolled back. */
export class Conversation {
  private turns: readonly ChatTurn[] = [];
  private readonly pane = find('#conversation');
  private following = true;

  constructor() {
    const { pane } = this;
    let lastTop = 0;
    pane.addEventListener('scroll', () => {
      if (isScrolledToEnd(pane)) this.following = true;
      else if (pane.scrollTop < lastTop) this.following = false;
      lastTop = pane.scrollTop;
    });
    const observer = new ResizeObserver(() => {
      if (this.following) pane.scrollTop = pane.scrollHeight;
    });
    observer.observe(pane);
    observer.observe(find('#transcript'));
  }

  get all(): readonly ChatTurn[] {
    return this.turns;
  }

  get last(): ChatTurn | undefined {
    return this.turns.at(-1);
  }

  /** Shows these turns in place of the present ones. The last one's views get the ids `drafted` and `plain`. */
  show(turns: readonly ChatTurn[]): void {
    this.last?.drafted.element.removeAttribute('id');
    this.last?.plain.element.removeAttribute('id');
    this.turns = turns;
    this.last?.drafted.element.setAttribute('id', 'drafted');
    this.last?.plain.element.setAttribute('id', 'plain');
    find('#turns').replaceChildren(...turns.map(({ element }) => element));
    this.following = true;
    setText(find('#new-model'), '');
  }

  /** If the model is no longer the one that gave the last answer, this says what becomes of the conversation. */
  noteServed({ model, chat }: Overview): void {
    const changed = this.last?.isChat && (this.last.server.model !== model || !chat);
    const consequence = chat
      ? 'It will see the turns above, unless you start a new conversation.'
      : 'It has no chat template, so it will not see the turns above.';
    setText(find('#new-model'), changed ? `The model is now ${model}. ${consequence}` : '');
  }
}

/** The messages of a chat request that follows these turns. An answer that was cut off is sent as far as it came. */
export function messagesOf(turns: readonly ChatTurn[], text: string): ConversationMessage[] {
  const history = turns.flatMap((turn): ConversationMessage[] => [
    { role: 'user', content: turn.text },
    { role: 'assistant', content: turn.drafted.text },
  ]);
  return [...history, { role: 'user', content: text }];
}
