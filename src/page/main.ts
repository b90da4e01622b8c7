// Joins the page's parts to each other, and to its buttons and keys.
import { Actions } from './actions.js';
import { Composer } from './composer.js';
import { Conversation } from './conversation.js';
import { field, find, isComposing } from './dom.js';
import { Health } from './health.js';
import { KeyNeeded } from './server.js';
import { ServerWatch } from './server-watch.js';
import { offerSettings, wantsChat } from './settings.js';
import { Stepper } from './stepper.js';
import { Tasks } from './tasks.js';

const form = find<HTMLFormElement>('#request');
const composer = new Composer();
const conversation = new Conversation();
const health = new Health();

const tasks = new Tasks((busy) => {
  find('#stop').ariaDisabled = String(!busy);
  find('#conversation').ariaBusy = String(busy);
  find('#retry').hidden = !conversation.last;
  find('#replay').hidden = !conversation.last?.raceResult;
});

const server = new ServerWatch({
  onNewServer() {
    tasks.clearError();
    health.forgetWorkers();
  },
  onRecovery: () => tasks.clearError(),
  onOverview(overview) {
    health.show(overview);
    offerSettings(overview);
    composer.setMode(wantsChat());
    conversation.noteServed(overview);
    find('#no-drafter').hidden = overview.drafters.length > 0;
  },
  onFailure(error) {
    health.fail(error.message);
    find('#no-drafter').hidden = true;
    // Whatever is behind the key may not be what the page last saw.
    if (error instanceof KeyNeeded) offerSettings({ drafters: [], chat: false });
  },
});

const actions = new Actions(tasks, server, conversation, composer, new Stepper());

form.addEventListener('submit', (event) => {
  event.preventDefault();
  const racing = event.submitter?.id === 'race';
  if (composer.text) actions.send(racing);
  else if (racing && conversation.last) actions.raceLast();
  else composer.focus();
});
document.addEventListener('keydown', (event) => {
  if (event.defaultPrevented || isComposing(event)) return;
  if (event.key === 'Escape') tasks.stop();
  if (event.key === 'Enter' && (event.ctrlKey || event.metaKey)) {
    event.preventDefault();
    form.requestSubmit();
  }
});
find('#stop').addEventListener('click', () => tasks.stop());
find('#new').addEventListener('click', () => actions.startOver());
find('#retry').addEventListener('click', () => form.reportValidity() && actions.retry());
find('#replay').addEventListener('click', () => actions.replayLast());
field('chat').addEventListener('change', () => composer.setMode(wantsChat()));
void server.poll();
