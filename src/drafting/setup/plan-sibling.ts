// Gets the target's sibling ready for `auto`, or goes on without it.
import type { ModelSource } from '../../model/checkpoint/layout.js';
import { estimateBytes } from '../../model/weights/size.js';
import { preparedProfile } from '../../runtime/runner-spec.js';
import type { DraftChoice, DrafterSpec } from '../drafters/drafter-kind.js';
import { checkSameTokenizer, draftPrecisionOf, planOtherModel } from '../drafters/model-kind.js';
import {
  checkDisk,
  checkMemory,
  type DownloadContext,
  downloadDrafter,
  orWithout,
  type Room,
  roomFor,
} from './optional-download.js';
import type { Sibling } from './siblings.js';

const describe = ({ id }: Sibling) => `${id}, the usual drafter for this model`;

/** Returns the sibling's spec, or undefined if it cannot be used here. `room` is what this machine has. */
export function planSibling(
  sibling: Sibling,
  choice: DraftChoice,
  room: Room = roomFor(choice),
): Promise<DrafterSpec | undefined> {
  const target = choice.target.source;
  return orWithout('--draft', describe(sibling), choice, async () => {
    const convertedBytes = estimateBytes(sibling.parameters, draftPrecisionOf(choice), choice.engine);
    checkMemory(convertedBytes, choice, room);
    const source = await downloadDrafter(sibling, choice, {
      room,
      convertedBytes,
      purpose: `draft for ${target.name}; --draft ngram goes without`,
      check: (files) => checkSameTokenizer(files, target),
    });
    const plan = planOtherModel(source, choice);
    if (!preparedProfile(plan.runner!)) checkDisk(convertedBytes, choice, room);
    return { kind: 'model', name: sibling.id, ...plan };
  });
}

/** Fetches the sibling for a target worker that only hands its files to edge clients, which takes no memory. */
export function fetchSiblingToOffer(sibling: Sibling, context: DownloadContext): Promise<ModelSource | undefined> {
  const check = (files: ModelSource) => checkSameTokenizer(files, context.target.source);
  return orWithout('--edge-draft', describe(sibling), context, async () => {
    const purpose = 'offer to edge clients; --edge-draft ngram goes without';
    const source = await downloadDrafter(sibling, context, {
      room: roomFor(context),
      convertedBytes: 0,
      purpose,
      check,
    });
    check(source);
    return source;
  });
}
