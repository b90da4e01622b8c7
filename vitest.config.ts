import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** These files start first, in this order, so that the pool does not end on one of them alone. */
const LONG = [
  'real-models/model/logits',
  'deploy/package',
  'e2e/cluster/lost-workers',
  'e2e/cluster/lost-coordinators',
  'e2e/bench/load',
  'e2e/page/page',
  'e2e/coordinator/api/heavy-use',
  'e2e/sharding/shards',
  'e2e/cluster/lost-redis',
  'e2e/coordinator/service',
  'e2e/cli/devices',
  'e2e/coordinator/api/clients',
  'e2e/coordinator/api/security',
  'e2e/coordinator/stall',
  'e2e/coordinator/api/requests',
  'e2e/cluster/long-prefill',
];
/** It keeps every core busy, and its threads spin if they must share one. */
const ALONE = 'test/real-models/cli/gpt2.test.ts';
/** The tests of what an engine does. They run on the native engine with the rest, and then again on ONNX Runtime. */
const BOTH_ENGINES = [
  'test/real-models/model/logits.test.ts',
  'test/integration/{model/families,sharding/shards}.test.ts',
  'test/integration/runtime/{pass,reload,speculator}.test.ts',
  'test/integration/target-worker/{batching,beams,mirror,same-text}.test.ts',
  'test/integration/drafting/{drafters,speculator,streaming}.test.ts',
];

class LongFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const rank = ({ moduleId }: TestSpecification) => {
      const index = LONG.findIndex((name) => moduleId.endsWith(`/${name}.test.ts`));
      // A worker is kept only from one end-to-end file to the next, so those files stay together.
      return index >= 0 ? index : LONG.length + (moduleId.includes('/test/e2e/') ? 0 : 1);
    };
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}

/** Much of an end-to-end test's time is spent waiting out real time-outs, so there are more workers than CI has cores. */
const POOL_WORKERS = 4;

/** Each group of projects shares one pool of workers. The groups run one after another. */
const GROUPS = [
  [
    // What these tests exercise runs in other processes, so one worker can run many files and load its modules once.
    { name: 'e2e', include: ['test/e2e/**/*.test.ts'], isolate: false, maxWorkers: POOL_WORKERS },
    {
      name: 'pooled',
      include: ['test/**/*.test.ts'],
      exclude: [ALONE, 'test/{e2e,deploy,training,native/builds}/**'],
      maxWorkers: POOL_WORKERS,
    },
  ],
  [{ name: 'onnx', include: BOTH_ENGINES, env: { OUTRIDER_TEST_ENGINE: 'onnx' }, maxWorkers: 2 }],
  [{ name: 'alone', include: [ALONE], maxWorkers: 1 }],
  [{ name: 'native', include: ['test/native/builds/*.test.ts'], maxWorkers: 2 }],
  [{ name: 'deploy', include: ['test/deploy/*.test.ts'], maxWorkers: 2 }],
  [{ name: 'training', include: ['test/training/*.test.ts'], maxWorkers: 1 }],
];
const SHARED = {
  setupFiles: 'test/support/setup.ts',
  testTimeout: 120_000,
  hookTimeout: 120_000,
  // The build is plain JavaScript already, so Node.js can load it without Vite.
  server: { deps: { external: [/\/dist\//] } },
};

export default defineConfig({
  test: {
    globalSetup: ['test/support/global-setup.ts', 'test/support/quick-build.ts'],
    sequence: { sequencer: LongFirst },
    projects: GROUPS.flatMap((projects, groupOrder) =>
      projects.map((project) => ({ test: { ...SHARED, ...project, sequence: { groupOrder } } })),
    ),
  },
});
