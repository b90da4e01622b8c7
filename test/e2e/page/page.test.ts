// The page in real Chromium, against one real server that has a chat template and a key.

import axe from 'axe-core';
import { describe, expect, it } from 'vitest';
import { END } from '../../support/checkpoints.js';
import { tinyModel, withChatTemplate } from '../../support/models.js';
import { useServer } from '../../support/server.js';
import { CHAT_TEMPLATE, CHROMIUM, PHONE, useBrowser } from './driver.js';

const model = withChatTemplate(await tinyModel('llama'), CHAT_TEMPLATE);
const MARKUP = '<img src=x onerror="document.title=1">';
const KEY = 'sesame';
const NO_WORK = { target: [], drafter: [] };
const finish = (more) => ({ choices: [{ rounds: [], finish_reason: 'stop', seed: 1, ...more }] });
const streamOf = (rounds) => [...rounds.map((round) => ({ choices: [{ rounds: [round] }] })), finish()];

/** A round in which the target accepts a drafter's one guess. */
function guessed(drafter, text) {
  const token = { id: 1, text, bytes: [...Buffer.from(text)] };
  const tree = [{ ...token, parent: -1, accepted: true }];
  return { tokens: [{ ...token, drafted: true }], tree, drafter, timeline: NO_WORK };
}

/** Rounds that write these bytes one at a time. */
function byteByByte(bytes) {
  const decoder = new TextDecoder();
  return [...bytes].map((byte) => {
    const text = decoder.decode(Uint8Array.of(byte), { stream: true });
    return { tokens: [{ id: byte, text, bytes: [byte], drafted: false }], tree: [], drafter: null, timeline: NO_WORK };
  });
}

describe.runIf(CHROMIUM)('the page', () => {
  const openTab = useBrowser();
  const flags = ['--draft', 'self', '--schedule', 'mirror', '--served-model-name', MARKUP];
  const server = useServer(['--model', model, '--api-key', KEY, ...flags], { apiKey: KEY });

  async function open(options) {
    const tab = await openTab(server.url, options);
    await tab.fill({ key: KEY, seed: 5, max_tokens: 40, tree_size: 4 });
    await tab.shows('#state', 'ready');
    return tab;
  }

  /** The server's own answer to a chat, with no drafter, under the settings that `open` types. */
  async function plainAnswer(messages) {
    const body = { messages, seed: 5, max_tokens: 40, temperature: 0.7, drafter: 'none' };
    return (await server.openai.chat.completions.create(body)).choices[0].message.content;
  }
  const user = (content) => ({ role: 'user', content });
  const assistant = (content) => ({ role: 'assistant', content });

  it('keeps a message until the key is right, and sends it as a chat on Enter in the key field', async () => {
    const tab = await openTab(server.url);
    await tab.shows('#state', 'needs an API key');
    await tab.fill({ prompt: 'Hello', seed: 5, max_tokens: 40 });
    for (const [key, error] of [
      ['wrong', 'Failed: the API key is wrong.'],
      ['ключ', 'Failed: an API key is printable ASCII with no spaces.'],
      [KEY, ''],
    ]) {
      expect(await tab.typed()).toBe('Hello');
      await tab.fill({ key });
      await tab.page.keyboard.press('Enter');
      await tab.idle();
      expect(await tab.text('#error')).toBe(error);
    }
    expect(tab.requests).toMatchObject([{ path: '/v1/chat/completions', messages: [user('Hello')] }]);
    expect(await tab.text('#drafted .text')).toBe(await plainAnswer([user('Hello')]));
    expect(await tab.typed()).toBe('');
  });

  it('shows and sends earlier turns, until a new conversation starts', async () => {
    const tab = await open();
    await tab.say('Hello');
    await tab.say('And then?');
    const first = await plainAnswer([user('Hello')]);
    const messages = [user('Hello'), assistant(first), user('And then?')];
    expect(await tab.texts('.message, .text:visible')).toEqual([
      'Hello',
      first,
      'And then?',
      await plainAnswer(messages),
    ]);
    await tab.press('#retry');
    expect(await tab.count('.turn')).toBe(2);
    await tab.press('#new');
    expect(await tab.count('.turn, #summary:visible')).toBe(0);
    await tab.say('Afresh');
    await tab.page.uncheck('[name=chat]');
    await tab.say('As it stands');
    expect(tab.requests.slice(1).map((request) => request.messages ?? request.prompt)).toEqual([
      messages,
      messages,
      [user('Afresh')],
      'As it stands',
    ]);
  });

  it('sends nothing on Shift+Enter, on an Enter that an input method takes, or from an empty box', async () => {
    const tab = await open();
    const { keyboard } = tab.page;
    await tab.say('  ');
    await tab.fill({ prompt: 'one' });
    await keyboard.press('Shift+Enter');
    const devtools = await tab.page.context().newCDPSession(tab.page);
    await devtools.send('Input.imeSetComposition', { text: '한', selectionStart: 1, selectionEnd: 1 });
    await devtools.send('Input.dispatchKeyEvent', { type: 'rawKeyDown', key: 'Enter', windowsVirtualKeyCode: 13 });
    await keyboard.insertText('한');
    await devtools.send('Input.dispatchKeyEvent', { type: 'rawKeyDown', key: 'Enter', windowsVirtualKeyCode: 229 });
    expect(await tab.typed()).toBe('one\n한');
    await keyboard.press('Enter');
    await tab.idle();
    expect(tab.requests).toMatchObject([{ messages: [user('one\n한')] }]);
  });

  it('says why each text ended, and what to do when the conversation outgrows the context', async () => {
    const tab = await open();
    await tab.steer({ logit_bias: { [END]: 100 } });
    await tab.say('Hi');
    await tab.steer({ logit_bias: { [END]: 100 }, min_tokens: 10 });
    await tab.say('Hi');
    await tab.steer({ ignore_eos: true });
    await tab.say('Hi');
    await tab.fill({ max_tokens: 1000 });
    await tab.say('Hi');
    const endings = [/answer is empty/, /ended the text itself/, /token limit of 40/, /context of 320 tokens is full/];
    expect(await tab.texts('.ending')).toEqual(endings.map((ending) => expect.stringMatching(ending)));
    expect(await tab.text('#status')).toMatch(endings[3]);

    await tab.say('One more');
    expect(await tab.text('#error')).toMatch(/too long.*outgrown the context. Start a new conversation/);
    expect(await tab.count('.turn')).toBe(4);
    await tab.press('#new');
    expect(await tab.typed()).toBe('One more');
    expect(await tab.text('#error')).toBe('');
    await tab.say('x '.repeat(2000));
    expect(await tab.text('#error')).toMatch(/too long.*Shorten the text/);
  });

  it('loses neither a message nor an answer to a request that is stopped or fails before any text', async () => {
    const tab = await open();
    await tab.say('Hello');
    const before = await tab.texts('.turn');
    await tab.page.route('**/completions', () => {});
    await tab.fill({ prompt: 'Second' });
    await tab.page.keyboard.press('Enter');
    await tab.shows('.message', 'Second');
    await tab.page.keyboard.type('Third');
    await tab.press('#stop');
    expect(await tab.text('#status')).toBe('Stopped.');
    expect(await tab.typed()).toBe('Second\nThird');
    await tab.answerWith([]);
    await tab.press('#retry');
    expect(await tab.text('#error')).toMatch(/connection to the server was lost/);
    expect(await tab.texts('.turn')).toEqual(before);
  });

  it("explains each token's source in words that stay, races, and replays", async () => {
    const tab = await open();
    await tab.fill({ prompt: 'Hello' });
    await tab.press('#race');
    const expected = await plainAnswer([user('Hello')]);
    expect(await tab.text('.verdict')).toMatch(/^The same text, at/);
    expect(await tab.texts('.text')).toEqual([expected, expected]);
    const guesses = await tab.count('#drafted .text .drafted');
    expect(guesses).toBeGreaterThan(10);
    expect(await tab.texts('#drafted .legend li')).toEqual([
      `${(await tab.count('#drafted .text .token')) - guesses} tokens written by the target`,
      `${guesses} tokens guessed by the drafter “self”`,
    ]);
    expect(await tab.count('#plain .text .drafted')).toBe(0);
    expect(await tab.text('#guide')).toMatch(/Coloured tokens are guesses.*Click or tap any token/s);
    expect(await tab.inView('#guide')).toBe(true);

    await tab.page.evaluate(() => document.querySelector('#plain .round').classList.add('old'));
    await tab.press('#replay');
    expect(await tab.count('.old')).toBe(0);
    expect(await tab.texts('.text')).toEqual([expected, expected]);
  });

  it('keeps every digit of a 64-bit seed, typed or returned, and races the last answer from an empty box', async () => {
    const tab = await open();
    await tab.answerWith([finish({ seed: 2 ** 63, exact_seed: '9223372036854775807' })]);
    await tab.fill({ seed: '1e3' });
    await tab.say('Not sent');
    await tab.fill({ seed: ' -09223372036854775807' });
    await tab.say('Hello');
    expect(await tab.text('.seed')).toBe('Seed 9223372036854775807');
    await tab.press('#race');
    expect(tab.requests.map(({ json, drafter }) => `${/"seed":([^,]*)/.exec(json)[1]} ${drafter}`)).toEqual([
      '-9223372036854775807 auto',
      '9223372036854775807 none',
    ]);
  });

  it("keeps the newest text of both a long race's answers in view", async () => {
    const tab = await open();
    await tab.answerWith(streamOf(Array.from({ length: 60 }, () => guessed('ngram', ' some words that wrap'))));
    await tab.fill({ prompt: 'Hello' });
    for (const button of ['#race', '#replay']) {
      await tab.press(button);
      for (const lane of ['#drafted', '#plain']) expect(await tab.inView(`${lane} .round:last-child`), lane).toBe(true);
    }
    await tab.page.click('.inspect');
    expect(await tab.inView('#drafted .round:first-child')).toBe(true);
  });

  it('gives each of many drafters its own colour', async () => {
    const tab = await open();
    await tab.answerWith(streamOf(Array.from({ length: 40 }, (_, index) => guessed(`drafter ${index}`, 'x'))));
    await tab.say('Hello');
    const coloursOf = (selector) =>
      tab.page.locator(selector).evaluateAll((all) => all.map((each) => getComputedStyle(each).backgroundColor));
    expect(new Set(await coloursOf('.text .drafted')).size).toBe(40);
    expect(await coloursOf('.lane .legend .drafted')).toEqual(await coloursOf('.text .drafted'));
  });

  it('steps through the trees and the timeline by keyboard alone', async () => {
    const tab = await open();
    const { keyboard } = tab.page;
    await tab.say('Hello');
    for (let presses = 0; (await tab.page.evaluate(() => document.activeElement.id)) !== 'round'; presses++) {
      expect(presses).toBeLessThan(12);
      await keyboard.press('Tab');
    }
    await keyboard.press('Home');
    expect(await tab.text('#summary')).toMatch(/^No guesses/);
    for (const round of [2, 3, 4]) {
      await keyboard.press('ArrowRight');
      expect(await tab.text('#position')).toMatch(new RegExp(`^${round} of `));
      const [, guesses, accepted] = /guessed (\d+) .* accepted (\d+)/.exec(await tab.text('#summary')).map(Number);
      const counts = ['#tree .drafted', '#tree .rejected', '#tree .own'].map(tab.count);
      expect(await Promise.all(counts)).toEqual([accepted, guesses - accepted, 1]);
      expect(await tab.count(`#drafted .round:nth-child(${round}) .drafted`)).toBe(accepted);
      // Random weights write random bytes, so many of these nodes are only part of a character.
      expect(await tab.text('#tree')).not.toMatch(/bytes:|∅/);
    }
    for (const bar of ['.target .prefix', '.target .exit', '.drafter .rollout'])
      expect(await tab.count(bar), bar).toBeGreaterThan(0);
  });

  it.each([
    ['a phone', PHONE],
    ['a desktop', {}],
  ])(
    "on %s, brings an earlier answer's round into view at a click, and then takes the arrow keys",
    async (_, screen) => {
      const tab = await open(screen);
      await tab.answerWith(streamOf(['one ', 'two ', 'three ', 'four'].map((word) => guessed('first', word))));
      await tab.say('Hello');
      await tab.answerWith(streamOf([guessed('second', 'line\n'.repeat(60))]));
      await tab.say('More');
      expect(await tab.inView('.turn:last-child .ending')).toBe(true);
      await tab.page.getByText('two').click();
      expect(await tab.text('#position')).toBe('2 of 4');
      await tab.page.keyboard.press('ArrowRight');
      expect(await tab.texts('.picked')).toEqual(['three ']);
      expect(await tab.inView('#rounds')).toBe(true);
      await tab.page.click('#next');
      await tab.page.keyboard.press('ArrowLeft');
      expect(await tab.text('#position')).toBe('3 of 4');
      if (screen === PHONE) await tab.page.click('#back');
      expect(await tab.inView('.picked')).toBe(true);
    },
  );

  it.each([
    ['سلام', 'rtl', 'س byte 1 of 2', 'س byte 2 of 2'],
    ['한국', 'ltr', '한 byte 1 of 3', '한 byte 2 of 3'],
    ['🦀!', 'ltr', '🦀 byte 1 of 4', '🦀 byte 2 of 4'],
  ])('shows the parts of the characters in %s as such', async (text, direction, root, own) => {
    const tab = await open();
    const rounds = byteByByte([...Buffer.from(text), 0xd8]);
    rounds[1].tree = [{ id: 0xd8, text: 'bytes:\\xd8', bytes: [0x80, 0x20, 0xd8], parent: -1, accepted: false }];
    rounds[1].drafter = 'ngram';
    await tab.answerWith(streamOf(rounds));
    await tab.say('Hello');
    expect(await tab.text('#drafted .text')).toBe(text);
    const styleOf = (selector, name, pseudo) =>
      tab.page
        .locator(selector)
        .evaluate((element, it) => getComputedStyle(element, it.pseudo)[it.name], { name, pseudo });
    expect(await styleOf('.picked .token', 'content', '::after')).toContain('part of a character');
    await tab.page.click('.inspect');
    await tab.page.keyboard.press('ArrowRight');
    expect(await tab.texts('#tree .node')).toEqual([root, own, expect.stringMatching(/·unfinished.* byte 1 of 2$/)]);
    expect(await tab.text('.picked')).toBe([...text][0]);
    expect(await styleOf('#drafted .text', 'direction')).toBe(direction);
    expect(await styleOf('#tree', 'direction')).toBe(direction);
  });

  it.each([
    ['light', 1280],
    ['dark', 320],
  ])('meets the accessibility rules in %s at %i pixels, and does not scroll sideways', async (colorScheme, width) => {
    const tab = await open({ colorScheme, viewport: { width, height: 800 } });
    const { page } = tab;
    await tab.say('x'.repeat(100));
    await tab.say('Hello');
    await tab.press('#race');
    await page.evaluate(axe.source);
    const { violations } = await page.evaluate(() => globalThis.axe.run({ preload: false }));
    expect(violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id} ${html}`))).toEqual([]);
    const overflows = (all) => all.map((element) => element.scrollWidth - element.clientWidth);
    expect(await page.locator('html, #conversation, #details').evaluateAll(overflows)).toEqual([0, 0, 0]);
    const [red] = (await page.evaluate(() => getComputedStyle(document.body).backgroundColor)).match(/\d+/);
    expect(red < 128).toBe(colorScheme === 'dark');
  });

  it('shows markup from the user, the model, a drafter or the server as text', async () => {
    const tab = await open();
    const timeline = { target: [{ kind: MARKUP, start_ms: 0, end_ms: 1 }], drafter: [] };
    const rounds = [{ ...guessed(MARKUP, MARKUP), timeline }];
    await tab.answerWith([{ choices: [{ rounds }] }, { error: { message: MARKUP } }]);
    await tab.say(MARKUP);
    const places = ['#error', '#model', '.message', '.answerer', '.ending', '#summary', '#timeline'];
    for (const selector of [...places, '#drafted .text', '#drafted .legend']) await tab.shows(selector, MARKUP);
    expect(await tab.count('main img')).toBe(0);
    expect(await tab.page.title()).toBe('Outrider');
  });
});
