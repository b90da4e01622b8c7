import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** Longest first, so that the pool does not end on one of them alone. */
const LONG = [
  'cluster',
  'logits',
  'package',
  'e2e/sharding/shards',
  'cli/devices',
  'generate',
  'security',
  'heavy-use',
  'stall',
  'changing-server',
  'page',
  'load',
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
      return index < 0 ? LONG.length : index;
    };
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}

/** Projects run one after another. */
const PROJECTS = [
  // Much of their time is spent waiting, on start-ups and timeouts.
  {
    name: 'pooled',
    include: ['test/**/*.test.ts'],
    exclude: [ALONE, 'test/{deploy,training,native/builds}/**'],
    maxWorkers: 3,
  },
  { name: 'onnx', include: BOTH_ENGINES, env: { OUTRIDER_TEST_ENGINE: 'onnx' }, maxWorkers: 2 },
  { name: 'alone', include: [ALONE], maxWorkers: 1 },
  { name: 'native', include: ['test/native/builds/*.test.ts'], maxWorkers: 2 },
  { name: 'deploy', include: ['test/deploy/*.test.ts'], maxWorkers: 2 },
  { name: 'training', include: ['test/training/*.test.ts'], maxWorkers: 1 },
];
const SHARED = { setupFiles: 'test/support/setup.ts', testTimeout: 120_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    globalSetup: 'test/support/global-setup.ts',
    sequence: { sequencer: LongFirst },
    projects: PROJECTS.map((project, groupOrder) => ({ test: { ...SHARED, ...project, sequence: { groupOrder } } })),
  },
});
