// Drives the page in real Chromium, as a user would.
import { chromium } from 'playwright-core';
import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import { installed } from '../../support/programs.js';

export const CHROMIUM = process.env.OUTRIDER_TEST_CHROMIUM ?? installed('chromium');
const DESKTOP = { width: 1280, height: 720 };
export const PHONE = { viewport: { width: 360, height: 640 }, hasTouch: true };

export const CHAT_TEMPLATE =
  '{% for message in messages %}{{ message.role[0] }}: {{ message.content }}\n{% endfor %}a:';

export const launchBrowser = () =>
  chromium.launch({ executablePath: CHROMIUM, chromiumSandbox: process.getuid() !== 0, args: ['--disable-gpu'] });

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

  /** Leaves the window as a new one would be. The page keeps nothing in the browser's storage. */
  async close() {
    await this.page.goto('about:blank');
    await this.page.unrouteAll({ behavior: 'ignoreErrors' });
    for (const event of ['pageerror', 'console', 'request']) this.page.removeAllListeners(event);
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

/**
 * Keeps one browser for a suite, and returns the function that opens a tab, which lasts for one test. It takes the
 * `viewport`, `colorScheme` and `hasTouch` of Playwright's contexts.
 */
export function useBrowser() {
  let browser;
  let tab;
  // A new window costs Chromium more than most tests do, so one is kept for a mouse and one for touch.
  const pages = new Map();
  beforeAll(async () => {
    browser = await launchBrowser();
  });
  afterEach(async () => {
    await tab?.close();
    expect(tab?.complaints).toEqual([]);
  });
  afterAll(() => browser.close());
  return async (url, { viewport = DESKTOP, colorScheme = 'light', hasTouch = false } = {}) => {
    if (!pages.has(hasTouch)) pages.set(hasTouch, await browser.newPage({ viewport, hasTouch }));
    const page = pages.get(hasTouch);
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    tab = new Tab(page, url);
    await page.goto(url);
    return tab;
  };
}
