// WhiFlash's calibration (§3.3). The texts are split three ways: half to fit the regressor, a quarter to stop its
// training and set its threshold, and a quarter to report on. The entropy's threshold is set on the first two parts.
import { median } from '../../../decoding/median.js';
import { uniforms } from '../../../decoding/noise.js';
import { fitRegressor, predict } from '../../../decoding/routing/regressor.js';
import {
  bestThreshold,
  oracle,
  over,
  type Position,
  type Replayed,
  type RoutedDrafter,
  type Routing,
  replay,
} from '../../../decoding/routing/replay.js';
import type { RunnerWithAddOns } from '../../../runner/add-ons.js';
import type { SpeculatorDrafter } from '../speculator.js';
import { type MeasuredTimes, type MeasurementSettings, measureText } from './measure.js';
import type { StoredRouter } from './router-file.js';

export const MIN_TEXTS = 4;

export interface RouterCalibration extends Pick<StoredRouter, 'thresholds' | 'regressor'> {
  /** What each way of routing achieves on the held-out texts, by its name. */
  readonly report: Record<string, Replayed>;
  /** The time that a switch between the drafters adds, as a share of a round. */
  readonly switchShare: number;
}

export async function calibrateRouter(
  target: RunnerWithAddOns,
  drafters: Readonly<Record<RoutedDrafter, SpeculatorDrafter>>,
  prompts: readonly MeasurementSettings[],
  onProgress: (done: number) => void,
): Promise<RouterCalibration> {
  const times: MeasuredTimes = { draft: { eagle: [], block: [] }, inStep: [], behind: [] };
  const texts: Position[][] = [];
  for (const settings of prompts) onProgress(texts.push(await measureText(target, drafters, settings, times)));
  const context = median(prompts.map(({ prompt, count }) => prompt.length + count / 2));
  const verifyMs = target.runner.latency.shareMs({ rows: prompts[0]!.treeSize + 1, context }, 1);
  const roundMs = { eagle: verifyMs + median(times.draft.eagle), block: verifyMs + median(times.draft.block) };
  const costs = { roundMs, switchMs: Math.max(0, median(times.behind) - median(times.inStep)) };

  const textsOf = (...quarters: number[]) => texts.filter((_, index) => quarters.includes(index % MIN_TEXTS));
  const examples = (some: Position[][]) =>
    some.flat().map(({ features, tokens }) => ({ features, value: tokens.eagle - tokens.block }));
  const uniform = uniforms(prompts[0]!.sampling, 0, 'draft');
  const regressor = fitRegressor(examples(textsOf(0, 1)), examples(textsOf(2)), uniform);
  const thresholds = {
    entropy: bestThreshold(textsOf(0, 1, 2), ({ entropy }) => entropy, costs),
    learned: bestThreshold(textsOf(2), ({ features }) => predict(regressor, features), costs),
  };
  const routings: Record<string, Routing> = {
    'eagle alone': () => 'eagle',
    'block alone': () => 'block',
    random: () => over(uniform(), 0.5),
    entropy: ({ entropy }) => over(entropy, thresholds.entropy),
    learned: ({ features }) => over(predict(regressor, features), thresholds.learned),
    oracle: oracle(costs),
  };
  const report = Object.fromEntries(
    Object.entries(routings).map(([name, route]) => [name, replay(textsOf(3), route, costs)]),
  );
  return { thresholds, regressor, report, switchShare: costs.switchMs / Math.min(roundMs.eagle, roundMs.block) };
}
