import { defineConfig } from 'vitest/config';

/** These keep every core busy, and their threads spin if they must share one. */
const ALONE = ['test/model/real-models.test.ts', 'test/cli/gpt2.test.ts', 'test/training/*.test.ts'];
const SHARED = { setupFiles: 'test/support/seed.ts', testTimeout: 120_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    globalSetup: 'test/support/global-setup.ts',
    projects: [
      // The rest spend much of their time waiting, on start-ups and timeouts.
      { test: { ...SHARED, name: 'paired', include: ['test/**/*.test.ts'], exclude: ALONE, maxWorkers: 2 } },
      { test: { ...SHARED, name: 'alone', include: ALONE, maxWorkers: 1, sequence: { groupOrder: 1 } } },
    ],
  },
});
