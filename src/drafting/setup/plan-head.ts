// Gets the target's published EAGLE-3 head ready for `auto`, or goes on without it.
import { withCheckpoint } from '../../model/checkpoint/checkpoint.js';
import type { ModelSource } from '../../model/checkpoint/layout.js';
import { readArchitecture } from '../../model/families/index.js';
import { checkPublishedSizes } from '../../model/speculator/eagle.js';
import { readSpeculatorConfig } from '../../model/speculator/layout.js';
import { Speculator } from '../../model/speculator/speculator.js';
import { estimateBytes } from '../../model/weights/size.js';
import { capabilitiesOf } from '../../runtime/engine.js';
import type { DraftChoice, TrainedSpec } from '../drafters/drafter-kind.js';
import { planSpeculator } from '../drafters/speculator-kind.js';
import {
  checkMemory,
  type DownloadContext,
  downloadDrafter,
  type HubDrafter,
  hasWeights,
  orWithout,
  type Room,
  roomFor,
} from './optional-download.js';

const describe = ({ id }: HubDrafter) => `${id}, the EAGLE-3 head for this model`;

/** Downloads the head, and checks every tensor of it against the target. `optOut` is the flag that goes without it. */
async function fetchHead(
  head: HubDrafter,
  context: DownloadContext & Partial<Pick<DraftChoice, 'precision' | 'engine'>>,
  room: Room,
  optOut: string,
): Promise<ModelSource> {
  const { target, precision = 'q8', engine = target.engine } = context;
  const convertedBytes = estimateBytes(head.parameters, precision, engine);
  checkMemory(convertedBytes, context, room);
  const check = (files: ModelSource) => {
    const config = readSpeculatorConfig(files)?.config;
    if (!config) throw new Error('its config is not that of an EAGLE-3 head');
    checkPublishedSizes(head.id, config, target.source.name, readArchitecture(target.source));
  };
  const purpose = `draft for ${target.source.name}; ${optOut} goes without`;
  const source = await downloadDrafter(head, context, { room, convertedBytes, purpose, check });
  withCheckpoint(target.source, (checkpoint) => new Speculator(source, checkpoint).close());
  return source;
}

/** Returns the head's spec, or undefined if it cannot be used here. `room` is what this machine has left. */
export async function planHead(head: HubDrafter, choice: DraftChoice, room: Room): Promise<TrainedSpec | undefined> {
  if (!capabilitiesOf(choice, choice.shards).runsSpeculators) return undefined;
  return orWithout('--draft', describe(head), choice, async () => {
    // These targets' weights take 8 to 140 GB, which is too much for a lone draft worker to download unasked.
    if (!hasWeights(choice.target.source))
      throw new Error(`it needs the target's weights, which are not here; --draft ${head.id}+reader downloads both`);
    return planSpeculator(head.id, await fetchHead(head, choice, room, '--draft ngram'), true, choice);
  });
}

/** Fetches the head for a target worker that is started alone, which makes features for others to draft from. */
export function fetchHeadToFeed(head: HubDrafter, context: DownloadContext): Promise<ModelSource | undefined> {
  return orWithout('--speculator', describe(head), context, () =>
    fetchHead(head, context, roomFor(context), '--speculator none'),
  );
}
