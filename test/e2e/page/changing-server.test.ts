// The page in real Chromium, while the server under it restarts or loses its processes.

import { describe, expect, it, onTestFinished } from 'vitest';
import { Cluster, untilWorkers } from '../../support/cluster.js';
import { longModel, tinyModel, withChatTemplate } from '../../support/models.js';
import { listening, start } from '../../support/processes.js';
import { freePort, startRedis } from '../../support/redis.js';
import { CHAT_TEMPLATE, CHROMIUM, useBrowser } from './driver.js';

describe.runIf(CHROMIUM)('the page', () => {
  const openTab = useBrowser();

  it('follows a server that restarts with another model, other drafters and no key', async () => {
    const port = await freePort();
    const serve = async (model, name, ...flags) => {
      const common = ['--port', port, '--grpc-port', 0, '--threads', 1, '--schedule', 'serial'];
      const server = await listening(
        start(['serve', '--model', model, '--served-model-name', name, ...common, ...flags]),
      );
      onTestFinished(() => server.stop());
      return server;
    };
    const first = await serve(
      withChatTemplate(await tinyModel('llama'), CHAT_TEMPLATE),
      'talker',
      '--draft',
      'ngram',
      '--api-key',
      'k',
    );
    const tab = await openTab(first.url);
    await tab.fill({ key: 'k', max_tokens: 8 });
    await tab.page.selectOption('[name=drafter]', 'ngram');
    await tab.say('Hello');
    await tab.fill({ key: 'wrong' });
    await tab.say('Once upon');
    await tab.shows('#error', 'the API key is wrong');

    // A tab that is out of sight does not poll, so it never sees the server down.
    const setHidden = (value) =>
      tab.page.evaluate(
        (value) => void Object.defineProperty(document, 'hidden', { value, configurable: true }),
        value,
      );
    await setHidden(true);
    await first.stop();
    await serve(await tinyModel('llama'), 'writer', '--draft', 'none');
    await setHidden(false);

    await tab.shows('#model', 'writer');
    await tab.hides('#key');
    await tab.shows('#new-model', 'no chat template');
    await tab.shows('#no-drafter');
    expect(await tab.text('#error')).toBe('');
    expect(await tab.texts('option')).toEqual(['auto']);
    expect(await tab.texts('#workers li')).toEqual([expect.stringMatching(/^Target ready/)]);
    // The second continuation replaces the first.
    await tab.press('#generate');
    await tab.press('#generate');
    expect(tab.requests.at(-1)).toMatchObject({ path: '/v1/completions', prompt: 'Once upon', drafter: 'auto' });
    expect(await tab.texts('.answerer')).toEqual(['talker', 'writer']);
    expect(await tab.typed()).toBe('Once upon');
  });

  it('talks through a Redis cluster, where it stops a stream and sees a worker and the coordinator go', async () => {
    const redis = await startRedis();
    const model = withChatTemplate(await longModel(), CHAT_TEMPLATE);
    const cluster = new Cluster(redis.url, model);
    onTestFinished(async () => {
      await cluster.stop();
      await redis.kill();
    });
    const [coordinator, drafter] = await Promise.all([cluster.coordinator(), cluster.drafter(), cluster.target()]);
    await untilWorkers(coordinator, 1, 1);
    const tab = await openTab(coordinator.url);
    await tab.steer({ ignore_eos: true });
    await tab.fill({ max_tokens: 12, seed: 1, prompt: 'Hello' });
    await tab.press('#race');
    expect(await tab.text('.verdict')).toMatch(/^The same text/);
    expect(await tab.text('#drafted .passes')).toMatch(/^12 tokens/);

    const startLongAnswer = async (prompt) => {
      await tab.fill({ max_tokens: 3000, prompt });
      await tab.page.keyboard.press('Enter');
      await tab.shows('.turn:last-child .message', prompt);
      await tab.shows('#summary', 'The drafter “slow” guessed');
    };
    await startLongAnswer('Go on');
    await tab.shows('#workers li', /Target.*1 sequence/);
    await tab.page.keyboard.press('Escape');
    await tab.shows('.ending', 'Stopped');
    await tab.shows('#workers li', /Target.*0 sequences/);
    const soFar = await tab.texts('.message, .lane:first-child .text');

    await startLongAnswer('And on');
    expect(tab.requests.at(-1).messages.map(({ content }) => content)).toEqual([...soFar, 'And on']);
    coordinator.child.kill('SIGKILL');
    await tab.shows('.ending', 'the connection to the server was lost');
    await tab.shows('#state', 'cannot be reached');
    await tab.say('Anyone there?');
    await tab.shows('#error', 'cannot be reached');
    expect(await tab.texts('.message')).toEqual(['Hello', 'Go on', 'And on']);
    expect(await tab.typed()).toBe('Anyone there?');

    await cluster.coordinator('--port', new URL(coordinator.url).port);
    await tab.shows('#workers li', 'Drafter ready');
    await tab.hides('#error');
    drafter.child.kill('SIGKILL');
    await tab.shows('#workers li', 'Drafter gone');
  });
});
