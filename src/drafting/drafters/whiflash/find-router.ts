// Finds a WhiFlash router and its two drafters, and checks that they fit each other and the target.
import fs from 'node:fs';
import path from 'node:path';
import type { Regressor } from '../../../decoding/routing/regressor.js';
import type { RoutedDrafter } from '../../../decoding/routing/replay.js';
import { invalid, OutriderError } from '../../../errors.js';
import { weightsIdentity } from '../../../model/checkpoint/identity.js';
import type { ModelSource } from '../../../model/checkpoint/layout.js';
import { readArchitecture } from '../../../model/families/index.js';
import { readSpeculatorConfig, sharedFeaturesOf } from '../../../model/speculator/layout.js';
import { type DrafterSearch, findTrained, SHIPPED_KINDS, shippedFor } from '../../find-speculator.js';
import { readRouter } from './router-file.js';

/** The values of `--router`, `--route-by` and `--route-threshold`. */
export interface RouterChoice {
  readonly file?: string | undefined;
  readonly by?: 'entropy' | 'learned' | undefined;
  readonly threshold?: number | undefined;
}

/** A round goes to the eagle if the signal is over the threshold. The signal is the regressor's output, or else the entropy. */
export interface RoutingRule {
  readonly threshold: number;
  readonly regressor?: Regressor | undefined;
}

export type SpeculatorPair = Record<RoutedDrafter, ModelSource>;

/** Says what to give for one side of the pair, for an error's message. */
export const adviceFor = (side: RoutedDrafter): string =>
  `--${side} takes ${side}, or a folder from outrider train --drafter ${side}`;

export async function findPair(
  names: Readonly<Record<RoutedDrafter, string>>,
  search: DrafterSearch,
): Promise<SpeculatorPair> {
  const find = async (side: RoutedDrafter) => {
    const advice = adviceFor(side);
    const source = await findTrained(names[side], search, advice);
    const kind = readSpeculatorConfig(source)!.config.get('kind') ?? 'published EAGLE-3';
    if (kind === side) return source;
    const wanted = side === 'eagle' ? 'an eagle from outrider train' : 'a block';
    throw invalid(`${names[side]} is of the kind ${kind}, and the router needs ${wanted} there; ${advice}`);
  };
  const eagle = await find('eagle');
  const block = await find('block');
  if (sharedFeaturesOf(readSpeculatorConfig(block)!.config) === weightsIdentity(eagle)) return { eagle, block };
  throw invalid(
    `${names.block} must share the features of ${names.eagle}; make it with outrider train --drafter block --from that one`,
  );
}

/**
 * Returns what a router's file calls a drafter. A folder is given relative to the file, so that they can be moved
 * together.
 */
export function nameIn(file: string, { name, folder }: ModelSource): string {
  return SHIPPED_KINDS.includes(name) ? name : `./${path.relative(path.dirname(path.resolve(file)), folder)}`;
}

function shippedRouter({ target: { source } }: DrafterSearch): string {
  const [block] = shippedFor(source, ['block']);
  const file = block && path.join(block.folder, '..', 'whiflash.json');
  if (file && fs.existsSync(file)) return file;
  throw new OutriderError(
    'NOT_FOUND',
    `no router ships for ${source.name}; make one with outrider router build, and give --router`,
  );
}

export async function findRouter(
  choice: RouterChoice,
  search: DrafterSearch,
): Promise<{ pair: SpeculatorPair; route: RoutingRule }> {
  const { file = shippedRouter(search), by = 'learned' } = choice;
  const router = readRouter(file);
  const resolved = (side: RoutedDrafter) => {
    if (SHIPPED_KINDS.includes(router[side].name)) return router[side].name;
    const folder = path.resolve(file, '..', router[side].name);
    if (fs.existsSync(folder)) return folder;
    const problem = `router ${file} names ${folder} as its ${side}, which is not there`;
    throw new OutriderError('NOT_FOUND', `${problem}; move a router together with its drafters`);
  };
  const pair = await findPair({ eagle: resolved('eagle'), block: resolved('block') }, search);
  // The regressor is valid only for the pair that it learnt from. The entropy's threshold serves for any pair.
  const changed = (['eagle', 'block'] as const).find((side) => weightsIdentity(pair[side]) !== router[side].identity);
  if (by === 'learned' && changed)
    throw new OutriderError('FAILED_PRECONDITION', `router ${file} learnt from another ${changed}; build it again`);
  const inputs = readArchitecture(search.target.source).hiddenSize;
  const { hidden, output } = router.regressor;
  if (output.length !== hidden.length + 1 || hidden.some((row) => row.length !== inputs + 1))
    throw invalid(`router ${file} is damaged: its regressor does not take ${inputs} features`);
  const { threshold = router.thresholds[by] } = choice;
  return { pair, route: { threshold, regressor: by === 'learned' ? router.regressor : undefined } };
}
