// The registry of acceptance rules. To add one, write a file in this folder, and list it here.
import { arc } from './arc.js';
import { exact } from './exact.js';
import { mars } from './mars.js';
import { rejection } from './rejection.js';
import type { AcceptanceRule, NodeNotes, RuleSettings } from './rule.js';
import type { ShiftBound } from './shift-bound.js';

export interface RuleKind {
  /** Whether it changes the distribution of the text. Such a rule has a threshold. */
  readonly lossy?: boolean;
  /** What the rule needs the drafter to send with each node, besides its token. */
  readonly reads?: keyof NodeNotes;
  /** Whether it needs the target to have been calibrated. */
  readonly calibrated?: boolean;
  create(settings: RuleSettings & { readonly replacement?: boolean }, bound: ShiftBound): AcceptanceRule;
}

const KINDS = {
  exact: { create: exact },
  rejection: { create: rejection, reads: 'draws' },
  mars: { create: mars, lossy: true },
  arc: { create: arc, lossy: true, reads: 'score', calibrated: true },
} as const satisfies Record<string, RuleKind>;

export type RuleName = keyof typeof KINDS;

/** The rules, by the names that `--accept` takes. */
export const RULES: Readonly<Record<RuleName, RuleKind>> = KINDS;
export const RULE_NAMES = Object.keys(RULES) as RuleName[];

export function isRule(name: string): name is RuleName {
  return Object.hasOwn(RULES, name);
}
