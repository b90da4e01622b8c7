// The page in real Chromium, against a real server.
import axe from 'axe-core';
import { chromium } from 'playwright-core';
import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { editJson, tiny } from '../support/checkpoints.js';
import { SLOW_DRAFTER } from '../support/cluster.js';
import { generateJson, serve, until, workerOf } from '../support/processes.js';
import { installed } from '../support/programs.js';

const CHROMIUM = process.env.OUTRIDER_TEST_CHROMIUM ?? installed('chromium');
const MARKUP = '<img src=x onerror="document.title=1">';
const KEY = 'sesame';

describe.runIf(CHROMIUM)('the page', () => {
  const model = tiny('llama');
  editJson(model, 'tokenizer_config.json', { chat_template: 'Q: {{ messages[0].content }} A:' });
  let [browser, server, page, complaints] = [];
  beforeAll(async () => {
    const flags = ['--draft', 'self', '--schedule', 'mirror', '--threads', 1, '--served-model-name', MARKUP];
    [browser, server] = await Promise.all([
      chromium.launch({ executablePath: CHROMIUM, chromiumSandbox: process.getuid() !== 0, args: ['--disable-gpu'] }),
      serve(['--model', model, '--api-key', KEY, ...flags]),
    ]);
    // On a busy machine a drafter's first request can miss the target's deadline, and go undrafted.
    const request = ['Hello', '--server', server.address, '--api-key', KEY, '--max-tokens', 40, '--ignore-eos'];
    await until(async () => (await generateJson([...request, '--tree-size', 4]))[0].stats.accepted > 10);
  });
  afterEach(async () => {
    await page.close();
    expect(complaints).toEqual([]);
  });
  afterAll(() => Promise.all([browser.close(), server.stop()]));

  const text = (selector) => page.locator(selector).textContent();
  const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

  async function open({ url = server.url, key = KEY, ...options } = {}) {
    page = await browser.newPage(options);
    complaints = [];
    page.on('pageerror', (error) => complaints.push(error.message));
    page.on('console', (message) => /Content Security|Trusted/.test(message.text()) && complaints.push(message.text()));
    page.on('request', (request) => request.url().startsWith(url) || complaints.push(request.url()));
    await page.goto(url);
    if (key) await fill({ key });
    if (key) await shows('#state', 'ready');
  }

  async function fill(fields) {
    for (const [name, value] of Object.entries(fields)) await page.fill(`[name=${name}]`, String(value));
  }

  async function race() {
    await fill({ prompt: 'Hello', seed: 5, max_tokens: 40, tree_size: 4 });
    await page.click('#race');
    await shows('#status', 'The same text, at');
  }

  it('asks for the key, and says what is wrong with a request', async () => {
    await open({ key: '' });
    await shows('#state', 'needs an API key');
    await fill({ key: 'wrong' });
    await page.click('#generate');
    await shows('#error', 'the API key is wrong');
    await fill({ key: KEY, prompt: 'x '.repeat(2000) });
    await page.click('#generate');
    await shows('#error', 'the prompt is too long');
  });

  it("streams the seed's text, marks each token's source, races, and replays", async () => {
    await open();
    await race();
    const flags = ['--server', server.address, '--api-key', KEY, '--seed', 5, '--temperature', 0.7, '--max-tokens', 40];
    const [expected] = await generateJson(['Hello', '--chat', ...flags, '--draft', 'none']);
    const texts = () => Promise.all([text('#drafted .text'), text('#plain .text')]);
    expect(await texts()).toEqual([expected.text, expected.text]);
    const drafts = await page.locator('#drafted .text .drafted').count();
    expect(drafts).toBeGreaterThan(10);
    expect(await text('#drafted .legend')).toBe(`target ${expected.tokens.length - drafts}self ${drafts}`);
    expect(await page.locator('#plain .text .drafted').count()).toBe(0);

    await page.evaluate(() => document.querySelector('#plain .round').classList.add('old'));
    await page.click('#replay');
    await page.locator('.old').waitFor({ state: 'detached' });
    await shows('#status', 'The same text, at');
    expect(await texts()).toEqual([expected.text, expected.text]);
  });

  it('steps through the trees and the timeline by keyboard alone', async () => {
    await open();
    await fill({ seed: 5, max_tokens: 40, tree_size: 4 });
    await page.keyboard.press('Control+Enter');
    await shows('#status', 'Done');
    for (let presses = 0; (await page.evaluate(() => document.activeElement.id)) !== 'round'; presses++) {
      expect(presses).toBeLessThan(12);
      await page.keyboard.press('Tab');
    }
    await page.keyboard.press('Home');
    expect(await text('#summary')).toMatch(/^No draft/);
    for (const round of [2, 3, 4]) {
      await page.keyboard.press('ArrowRight');
      expect(await text('#position')).toMatch(new RegExp(`^${round} of `));
      const [, drafted, accepted] = /drafted (\d+) .* accepted (\d+)/.exec(await text('#summary')).map(Number);
      const counts = ['#tree .drafted', '#tree .rejected', '.picked .drafted', '#tree .own'];
      expect(await Promise.all(counts.map((selector) => page.locator(selector).count()))).toEqual([
        accepted,
        drafted - accepted,
        accepted,
        1,
      ]);
    }
    for (const bar of ['.target .prefix', '.target .exit', '.drafter .rollout'])
      expect(await page.locator(bar).count(), bar).toBeGreaterThan(0);
  });

  it.each([
    ['light', 1280],
    ['dark', 320],
  ])('meets the accessibility rules in %s at %i pixels, and does not scroll sideways', async (colorScheme, width) => {
    await open({ colorScheme, viewport: { width, height: 800 } });
    await race();
    await page.evaluate(axe.source);
    const { violations } = await page.evaluate(() => globalThis.axe.run({ preload: false }));
    expect(violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id} ${html}`))).toEqual([]);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(width);
    const [red] = (await page.evaluate(() => getComputedStyle(document.body).backgroundColor)).match(/\d+/);
    expect(red < 128).toBe(colorScheme === 'dark');
  });

  it('shows markup from the model, a drafter or the server as text', async () => {
    await open();
    const token = { id: 1, text: MARKUP };
    const timeline = { target: [{ kind: MARKUP, start_ms: 0, end_ms: 1 }], drafter: [] };
    const round = {
      tokens: [{ ...token, drafted: true }],
      tree: [{ ...token, parent: -1, accepted: true }],
      drafter: MARKUP,
      timeline,
    };
    const events = [{ choices: [{ rounds: [round] }] }, { error: { message: MARKUP } }];
    const body = events.map((event) => `data: ${JSON.stringify(event)}\n\n`).join('');
    await page.route('**/completions', (route) => route.fulfill({ body }));
    await page.click('#generate');
    for (const selector of ['#error', '#model', '#drafted .text', '#drafted .legend', '#summary', '#timeline'])
      await shows(selector, MARKUP);
    expect([await page.locator('main img').count(), await page.title()]).toEqual([0, 'Outrider']);
  });

  it('stops a stream, which frees it, and shows a worker and then the server going', async () => {
    const slow = await serve([
      '--model',
      tiny('llama', { max_position_embeddings: 4000, eos_token_id: null }),
      '--draft',
      SLOW_DRAFTER,
      '--threads',
      1,
    ]);
    try {
      await open({ url: slow.url, key: '' });
      await fill({ max_tokens: 3000, tree_size: 1, seed: 1 });
      await page.click('#generate');
      await shows('#workers li', /Target.*1 sequence/);
      await shows('#drafted .text', /./s);
      await page.keyboard.press('Escape');
      await shows('#status', 'Stopped');
      await shows('#workers li', /Target.*0 sequences/);
      expect(await text('#drafted .text')).not.toBe('');
      process.kill(workerOf(slow.child.pid, 'draft-worker'), 'SIGKILL');
      await shows('#workers li', 'Drafter gone');
    } finally {
      await slow.stop();
    }
    await shows('#state', 'cannot be reached');
  });
});
