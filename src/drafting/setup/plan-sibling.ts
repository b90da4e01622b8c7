// Gets the target's sibling ready for `auto`. The user has not asked for it, so nothing here may stop the start: if the
// sibling cannot be had, the user is told why and the other drafters go on without it.
import { messageOf } from '../../errors.js';
import { isCached, probeHub } from '../../model/checkpoint/hub-repository.js';
import { weightNames } from '../../model/checkpoint/layout.js';
import { resolveModel } from '../../model/checkpoint/resolve.js';
import { freeBytesAt, readableSize } from '../../model/disk.js';
import { parametersOf } from '../../model/families/architecture.js';
import { readArchitecture } from '../../model/families/index.js';
import { CHECKPOINT_BYTES_PER_PARAMETER, estimateBytes } from '../../model/weights/size.js';
import { preparedProfile } from '../../runtime/runner-spec.js';
import { memoryLimitBytes } from '../../services/process/environment.js';
import type { DraftChoice, DrafterSpec } from '../drafters/drafter-kind.js';
import { checkSameTokenizer, draftPrecisionOf, planOtherModel } from '../drafters/model-kind.js';
import type { Sibling } from './siblings.js';

/** The memory to leave for each model's process and the start of its KV cache. */
const SPARE_BYTES = 0.4e9;

export interface Room {
  readonly memoryBytes: number;
  /** The free space in the folder of converted weights. */
  readonly diskBytes: number;
}

/** The targets whose sibling has been given up on. A process may plan several times, and should wait and warn only once. */
const givenUp = new Set<string>();

/** The bytes that the target's converted weights take on this machine, which is none beside a lone draft worker. */
function targetBytes({ target, isTargetElsewhere }: DraftChoice): number {
  if (isTargetElsewhere) return 0;
  return estimateBytes(parametersOf(readArchitecture(target.source)), target.precision, target.engine);
}

function checkMemory(siblingBytes: number, choice: DraftChoice, { memoryBytes }: Room): void {
  const needed = siblingBytes + SPARE_BYTES + (choice.isTargetElsewhere ? 0 : targetBytes(choice) + SPARE_BYTES);
  if (needed > memoryBytes)
    throw new Error(`that would need ${readableSize(needed)} of memory, and there is ${readableSize(memoryBytes)}`);
}

/** The sibling must not take the disk space that the target has yet to be converted into. */
function checkDisk(siblingBytes: number, choice: DraftChoice, { diskBytes }: Room): void {
  const isTargetPending = !choice.isTargetElsewhere && !preparedProfile(choice.target);
  const needed = siblingBytes + (isTargetPending ? targetBytes(choice) : 0);
  if (needed > diskBytes)
    throw new Error(`that would need ${readableSize(needed)} of disk, and ${readableSize(diskBytes)} is free`);
}

async function fetchAndPlan({ id, parameters }: Sibling, choice: DraftChoice, room: Room): Promise<DrafterSpec> {
  const { hub, reporter, target } = choice;
  const convertedBytes = estimateBytes(parameters, draftPrecisionOf(choice), choice.engine);
  checkMemory(convertedBytes, choice, room);

  // A machine with no network should not sit through the hub's retries at every start.
  if (!isCached(hub, id)) await probeHub(hub, id);
  const withoutWeights = await resolveModel(id, hub, reporter, { weights: false });
  if (weightNames(withoutWeights.folder).length === 0) {
    const downloadBytes = parameters * CHECKPOINT_BYTES_PER_PARAMETER;
    checkSameTokenizer(withoutWeights, target.source);
    checkDisk(downloadBytes + convertedBytes, choice, room);
    if (!hub.offline) {
      const size = readableSize(downloadBytes);
      reporter.info(
        `Downloading ${id} (about ${size}) to draft for ${target.source.name}; --draft ngram goes without…`,
      );
    }
  }
  const plan = planOtherModel(await resolveModel(id, hub, reporter), choice);
  if (!preparedProfile(plan.runner!)) checkDisk(convertedBytes, choice, room);
  return { kind: 'model', name: id, ...plan };
}

/** Returns the sibling's spec, or undefined if it cannot be used here. `room` is what this machine has. */
export async function planSibling(
  sibling: Sibling,
  choice: DraftChoice,
  room: Room = { memoryBytes: memoryLimitBytes(), diskBytes: freeBytesAt(choice.target.cacheDir) },
): Promise<DrafterSpec | undefined> {
  const { source, precision } = choice.target;
  const key = `${source.folder} ${precision}`;
  if (givenUp.has(key)) return undefined;
  try {
    return await fetchAndPlan(sibling, choice, room);
  } catch (error) {
    givenUp.add(key);
    choice.reporter.info(
      `--draft auto goes on without ${sibling.id}, the usual drafter for this model: ${messageOf(error)}`,
    );
    return undefined;
  }
}
