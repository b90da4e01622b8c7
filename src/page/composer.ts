import { field, find, isComposing, setText } from './dom.js';

const EXAMPLE_PROMPT = 'The lighthouse keeper';
const CHAT_WORDS = {
  '#mode': 'Conversation',
  '#prompt-name': 'Your message',
  '#generate': 'Send',
  '#new': 'New conversation',
  '#welcome': 'Ask the model something. It sees the earlier turns, so you can follow up.',
};
const CONTINUATION_WORDS: typeof CHAT_WORDS = {
  '#mode': 'Continuation',
  '#prompt-name': 'Prompt',
  '#generate': 'Generate',
  '#new': 'Clear',
  '#welcome': 'Write the start of a text, and the model continues it. It does not answer as in a chat.',
};

/** The box in which the user writes, as a chat's message or as a prompt to continue. */
export class Composer {
  private readonly box = field<HTMLTextAreaElement>('prompt');
  /** Whether the box holds a chat's message. It is undefined until the server has said whether its model can chat. */
  private chat: boolean | undefined;

  constructor() {
    this.box.addEventListener('keydown', (event) => {
      if (event.key !== 'Enter' || event.shiftKey || isComposing(event)) return;
      event.preventDefault();
      if (!event.repeat) this.box.form!.requestSubmit();
    });
  }

  /** The text to send. White space alone can be continued as a prompt, but counts as empty in a chat. */
  get text(): string {
    const { value } = this.box;
    return this.chat === false || value.trim() !== '' ? value : '';
  }

  setMode(chat: boolean): void {
    if (chat === this.chat) return;
    if (this.chat === false && this.box.value === EXAMPLE_PROMPT) this.box.value = '';
    if (!chat && this.box.value === '') this.box.value = EXAMPLE_PROMPT;
    this.chat = chat;
    for (const [selector, words] of Object.entries(chat ? CHAT_WORDS : CONTINUATION_WORDS))
      setText(find(selector), words);
  }

  /** Empties the box of a chat's message that is being sent, and says whether it did. A prompt stays, to be edited. */
  take(text: string): boolean {
    if (!this.chat || this.box.value !== text) return false;
    this.box.value = '';
    return true;
  }

  /** Puts back a message that got no answer, ahead of anything typed since. */
  giveBack(text: string): void {
    const typedSince = this.box.value === EXAMPLE_PROMPT ? '' : this.box.value;
    this.box.value = typedSince ? `${text}\n${typedSince}` : text;
  }

  focus(): void {
    this.box.focus();
  }
}
