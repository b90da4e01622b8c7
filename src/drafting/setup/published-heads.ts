// The published EAGLE-3 heads that `auto` knows. A head reads the hidden states of the very weights that it was trained
// for, and its files do not identify them. So, unlike a sibling, it is used only for a target that came from the hub
// under the right id. A fine-tune has the same config and tokenizer, and would get a large download that guesses badly.
import path from 'node:path';
import type { ModelSource } from '../../model/checkpoint/layout.js';
import type { HubDrafter } from './optional-download.js';

export interface PublishedHead extends HubDrafter {
  /** The hub ids of the model that it was trained for, with any that the model had before. */
  readonly targets: readonly string[];
}

export const PUBLISHED_HEADS: readonly PublishedHead[] = [
  {
    targets: ['meta-llama/Llama-3.1-8B-Instruct', 'meta-llama/Meta-Llama-3.1-8B-Instruct'],
    id: 'RedHatAI/Llama-3.1-8B-Instruct-speculator.eagle3',
    parameters: 1e9,
  },
  {
    targets: ['meta-llama/Llama-3.3-70B-Instruct'],
    id: 'RedHatAI/Llama-3.3-70B-Instruct-speculator.eagle3',
    parameters: 2e9,
  },
  { targets: ['Qwen/Qwen3-4B'], id: 'AngelSlim/Qwen3-4B_eagle3', parameters: 218e6 },
  { targets: ['Qwen/Qwen3-8B'], id: 'RedHatAI/Qwen3-8B-speculator.eagle3', parameters: 1.02e9 },
  { targets: ['Qwen/Qwen3-14B'], id: 'RedHatAI/Qwen3-14B-speculator.eagle3', parameters: 1.39e9 },
  { targets: ['Qwen/Qwen3-32B'], id: 'RedHatAI/Qwen3-32B-speculator.eagle3', parameters: 1.56e9 },
];

/** Returns the id of the repository whose snapshot in a hub cache this folder is, if it is one. */
function hubIdOf({ folder }: ModelSource): string | undefined {
  const [repository = '', snapshots] = folder.split(path.sep).slice(-3);
  const match = /^models--(.+?)--(.+)$/.exec(repository);
  return match && snapshots === 'snapshots' ? `${match[1]}/${match[2]}` : undefined;
}

/** Returns the head that was trained for this very target, if one is known. The hub ignores the case of an id. */
export function publishedHeadOf(target: ModelSource): PublishedHead | undefined {
  const id = hubIdOf(target)?.toLowerCase();
  return PUBLISHED_HEADS.find(({ targets }) => targets.some((each) => each.toLowerCase() === id));
}
