// Drives the page in real Chromium, as a user would.
import { chromium } from 'playwright-core';
import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import { editJson } from '../../support/checkpoints.js';
import { installed } from '../../support/programs.js';

export const CHROMIUM = process.env.OUTRIDER_TEST_CHROMIUM ?? installed('chromium');
export const PHONE = { viewport: { width: 360, height: 640 }, hasTouch: true };

export function withChatTemplate(model) {
  const template = '{% for message in messages %}{{ message.role[0] }}: {{ message.content }}\n{% endfor %}a:';
  editJson(model, 'tokenizer_config.json', { chat_template: template });
  return model;
}

/** One open page. It notes every completion that it asks for, and anything that a page must never do. */
class Tab {
  /** Each completion request's path and body, and the body as it was written. */
  requests = [];
  complaints = [];

  constructor(page, url) {
    this.page = page;
    page.on('pageerror', (error) => this.complaints.push(error.message));
    page.on('console', (message) => {
      if (/Content Security|Trusted/.test(message.text())) this.complaints.push(message.text());
    });
    page.on('request', (request) => {
      if (!request.url().startsWith(url)) this.complaints.push(request.url());
      if (request.method() !== 'POST') return;
      this.requests.push({
        path: request.url().slice(url.length),
        json: request.postData(),
        ...request.postDataJSON(),
      });
    });
  }

  text = (selector) => this.page.locator(selector).textContent();
  texts = (selector) => this.page.locator(selector).allTextContents();
  count = (selector) => this.page.locator(selector).count();
  shows = (selector, hasText) => this.page.locator(selector, { hasText }).first().waitFor();
  hides = (selector) => this.page.locator(selector).waitFor({ state: 'hidden' });
  typed = () => this.page.inputValue('[name=prompt]');
  idle = () => this.page.locator('#stop[aria-disabled=true]').waitFor();

  async fill(fields) {
    for (const [name, value] of Object.entries(fields)) await this.page.fill(`[name=${name}]`, String(value));
  }

  /** Types a message and presses Enter, and waits until its answer has ended or failed. */
  async say(prompt) {
    await this.fill({ prompt });
    await this.page.keyboard.press('Enter');
    await this.idle();
  }

  async press(button) {
    await this.page.click(button);
    await this.idle();
  }

  /** Adds fields to each completion request on its way to the real server, to steer a model whose weights are random. */
  steer(fields) {
    return this.page.route('**/completions', (route) =>
      route.continue({ postData: JSON.stringify({ ...route.request().postDataJSON(), ...fields }) }),
    );
  }

  /** Answers each completion request with these events, for what no tiny model can be made to write. */
  answerWith(events) {
    const body = events.map((event) => `:\n\ndata: ${JSON.stringify(event)}\n\n`).join('');
    return this.page.route('**/completions', (route) => route.fulfill({ body }));
  }

  /** Whether the whole element is on the screen, and not scrolled out of its pane. */
  inView(selector) {
    return this.page.locator(selector).evaluate(
      (element) =>
        new Promise((resolve) => {
          new IntersectionObserver(([entry]) => resolve(entry.intersectionRatio > 0.98)).observe(element);
        }),
    );
  }
}

/** Keeps one browser for a suite, and returns the function that opens a tab, which lasts for one test. */
export function useBrowser() {
  let browser;
  let tab;
  beforeAll(async () => {
    const chromiumSandbox = process.getuid() !== 0;
    browser = await chromium.launch({ executablePath: CHROMIUM, chromiumSandbox, args: ['--disable-gpu'] });
  });
  afterEach(async () => {
    await tab?.page.close();
    expect(tab?.complaints).toEqual([]);
  });
  afterAll(() => browser.close());
  return async (url, options) => {
    tab = new Tab(await browser.newPage(options), url);
    await tab.page.goto(url);
    return tab;
  };
}
