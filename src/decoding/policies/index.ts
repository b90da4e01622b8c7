// The registry of tree policies. To add one, write a file in this folder, and list it here.
import { adaptive } from './adaptive.js';
import { bastion } from './bastion.js';
import { chain } from './chain.js';
import { eagle2 } from './eagle2.js';
import { optTree } from './opt-tree.js';
import { salf } from './salf.js';
import type { TreePolicy } from './tree-policy.js';

export const TREE_POLICIES = {
  auto: adaptive,
  bastion,
  chain,
  eagle2: eagle2(),
  'opt-tree': optTree(),
  salf: salf(),
} as const satisfies Record<string, TreePolicy>;

export type TreePolicyName = keyof typeof TREE_POLICIES;

export function isTreePolicy(name: string): name is TreePolicyName {
  return Object.hasOwn(TREE_POLICIES, name);
}
