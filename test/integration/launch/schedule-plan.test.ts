import os from 'node:os';
import { expect, it } from 'vitest';
import { chooseSchedule } from '../../../src/launch/schedule-plan.js';
import { planStack } from '../../../src/launch/stack-plan.js';
import { SILENT } from '../../../src/model/settings.js';
import { CACHE, sharedTiny } from '../../support/checkpoints.js';

const CAN_PIN = process.platform === 'linux' && os.availableParallelism() > 1;

it.runIf(CAN_PIN).each([
  ['cpu:1', /^mirror in the rounds where it pays/],
  ['cpu:0', /^serial, since the two share one device/],
])('says which schedule suits a target on cpu:0 and a drafter on %s', async (draftDevice, reason) => {
  const plan = await planStack(
    { model: sharedTiny('llama'), cacheDir: CACHE, device: 'cpu:0', draftDevice },
    1,
    SILENT,
  );
  expect(chooseSchedule(plan, []).reason).toMatch(reason);
});
