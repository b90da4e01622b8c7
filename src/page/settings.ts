// The fields under Settings.
import { field, find, make } from './dom.js';
import type { Settings } from './server.js';
import type { Overview } from './wire.js';

const AUTO = 'auto';

const numberIn = (name: string): number | undefined => (field(name).value ? field(name).valueAsNumber : undefined);

/** Reads the settings from the form, which must be valid. */
export function readSettings(): Settings {
  const seed = field('seed').value.trim();
  return {
    max_tokens: numberIn('max_tokens')!,
    temperature: numberIn('temperature'),
    tree_size: numberIn('tree_size'),
    drafter: field('drafter').value,
    // JSON allows no plus sign and no leading zeros.
    seed: seed ? BigInt(seed).toString() : undefined,
  };
}

/** Whether text is sent as a chat's message: the model has a chat template, and the user has not turned it off. */
export const wantsChat = (): boolean => !find('#chat').hidden && field('chat').checked;

/** Offers just what the server has. A chosen drafter that has gone gives way to `auto`. */
export function offerSettings({ drafters, chat }: Pick<Overview, 'drafters' | 'chat'>): void {
  find('#chat').hidden = !chat;
  const select = field<HTMLSelectElement>('drafter');
  const choices = [AUTO, ...drafters];
  // Replacing the options would close the list while the user is choosing.
  if (choices.join('\n') === [...select.options].map(({ value }) => value).join('\n')) return;
  const chosen = select.value;
  select.replaceChildren(...choices.map((value) => Object.assign(make('option', '', value), { value })));
  select.value = choices.includes(chosen) ? chosen : AUTO;
}
