// The page's form and buttons.
import { find, make, setText } from './dom.js';
import { Health } from './health.js';
import { Lane } from './lane.js';
import { record, replay, verdictOf } from './race.js';
import { complete, fetchOverview, KeyNeeded } from './server.js';
import { Stepper } from './stepper.js';
import type { Overview } from './wire.js';

const POLL_MS = 1500;

const form = find<HTMLFormElement>('form');
const field = (name: string) => find<HTMLInputElement>(`[name=${name}]`);
const key = () => field('key').value.trim();

const drafted = new Lane(find('#drafted'), (round) => stepper.pick(round));
const plain = new Lane(find('#plain'));
const stepper: Stepper = new Stepper(drafted);
const health = new Health();
let running = new AbortController();
let idle = Promise.resolve();
let verdict = '';
/** A key that was refused is not tried again, since each try is an error in the server's log and metrics. */
let refused: string | undefined;

function requestOf(): object {
  const prompt = field('prompt').value;
  const number = (name: string) => (field(name).value === '' ? undefined : field(name).valueAsNumber);
  const chat = !find('#chat').hidden && field('chat').checked;
  return {
    ...(chat ? { messages: [{ role: 'user', content: prompt }] } : { prompt }),
    ...Object.fromEntries(['max_tokens', 'temperature', 'seed', 'tree_size'].map((name) => [name, number(name)])),
    drafter: field('drafter').value,
  };
}

function show(status: string, error = ''): void {
  setText(find('#status'), status);
  setText(find('#error'), error);
}

/** Stops what is under way, then does this, and shows how it ended. */
function perform(doing: string, work: (signal: AbortSignal) => Promise<string>): void {
  running.abort();
  running = new AbortController();
  const { signal } = running;
  idle = idle.then(async () => {
    find('#stop').ariaDisabled = 'false';
    show(doing);
    try {
      show(await work(signal));
    } catch (error) {
      if (signal.aborted) show('Stopped.');
      else show('', `Failed: ${(error as Error).message}.`);
      if (error instanceof KeyNeeded) askForKey().focus();
    }
    find('#stop').ariaDisabled = 'true';
  });
}

async function generate(racing: boolean, signal: AbortSignal): Promise<string> {
  const request = requestOf();
  for (const lane of [drafted, plain]) lane.clear();
  plain.element.hidden = !racing;
  find('#replay').hidden = true;
  stepper.pick();
  const seed = await record(drafted, complete(request, key(), signal), () => stepper.draw());
  if (!racing) return `Done. Seed ${seed} gives this text again.`;
  setText(find('#status'), 'Now the same seed with no drafter…');
  await record(plain, complete({ ...request, seed, drafter: 'none' }, key(), signal));
  find('#replay').hidden = false;
  verdict = `${verdictOf(drafted, plain)} The seed was ${seed}.`;
  return verdict;
}

function askForKey(): HTMLElement {
  find('#key').hidden = false;
  return field('key');
}

function offer({ drafters, chat }: Overview): void {
  const select = find<HTMLSelectElement>('[name=drafter]');
  const listed = [...select.options].map(({ value }) => value);
  for (const value of drafters)
    if (!listed.includes(value)) select.append(Object.assign(make('option', '', value), { value }));
  find('#chat').hidden = !chat;
}

async function refresh(): Promise<void> {
  const tried = key();
  try {
    const overview = await fetchOverview(tried);
    health.show(overview);
    offer(overview);
    refused = undefined;
  } catch (error) {
    health.fail((error as Error).message);
    if (!(error instanceof KeyNeeded)) return;
    refused = tried;
    askForKey();
  }
}

async function poll(): Promise<void> {
  if (!document.hidden && key() !== refused) await refresh();
  setTimeout(poll, POLL_MS);
}

form.addEventListener('submit', (event) => {
  event.preventDefault();
  perform('Generating…', (signal) => generate(event.submitter?.id === 'race', signal));
});
form.addEventListener('keydown', ({ key, ctrlKey, metaKey }) => {
  if (key === 'Enter' && (ctrlKey || metaKey)) form.requestSubmit();
});
document.addEventListener('keydown', ({ key }) => key === 'Escape' && running.abort());
find('#stop').addEventListener('click', () => running.abort());
find('#replay').addEventListener('click', () =>
  perform('Replaying…', async (signal) => {
    stepper.pick();
    await replay([drafted, plain], signal, () => stepper.draw());
    return verdict;
  }),
);
field('key').addEventListener('change', refresh);
void poll();
