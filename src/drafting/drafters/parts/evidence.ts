// Gathers all that can be known of the next token without running a model: what the target has predicted after the same
// one or two tokens, what it has predicted anywhere in this text's latest passes, and what lookup finds.

import type { Path } from '../../../decoding/path-map.js';
import { type Recycled, RecycledLogits } from '../../../decoding/retrieval/recycled-logits.js';
import type { ScopeTag } from '../../../decoding/retrieval/scoped-hash.js';
import { contextOf, type TopLogits } from '../../../decoding/retrieval/top-logits.js';
import { scopeTag } from '../../by-scope.js';
import type { DraftSequence } from '../../draft-sequence.js';
import type { DrafterResources } from '../drafter-kind.js';
import { HISTORY_SHARE, type NgramDrafter, sharedLookup } from '../ngram.js';

/** The size of the table when requests may not learn from each other, and it holds only those that are running. */
const PRIVATE_TABLE_BYTES = 4e6;
/** This many of the last pass's likeliest tokens are candidates at every node. */
const LAST_PASS_CANDIDATES = 6;
/** A recycled token that is less likely than this is too seldom right to be worth the time to weigh it. */
const MIN_CANDIDATE = 0.01;
/** The weight of each new pass in a text's running mean of probabilities. */
const TOPIC_RATE = 0.1;
/** The running mean is brought back to scale, and rid of its faint tokens, when it has decayed by this factor. */
const MAX_DECAY = 1000;
const FAINT = 1e-4;

/** What speaks for one token. Each field is a probability or a chance, and 0 if its source does not have the token. */
export interface TokenEvidence {
  readonly token: number;
  /** The target's mean prediction after the same last token. */
  afterToken: number;
  /** The target's mean prediction after the same last two tokens. */
  afterPair: number;
  /** The target's mean prediction over all the rows of the last pass. What follows a rejected word often follows the right one. */
  readonly lastPass: number;
  /** The same over the last ten passes or so. */
  readonly topic: number;
  lookup: number;
}

export interface Evidence {
  readonly tokens: readonly TokenEvidence[];
  /** How many rows `afterToken` and `afterPair` are the means of. */
  readonly tokenRows: number;
  readonly pairRows: number;
}

/** What the target has lately predicted for one text. */
class RecentPredictions {
  lastRows: readonly TopLogits[] = [];
  lastPass = new Map<number, number>();
  likeliest: number[] = [];
  /** The running mean, times `growth`. New passes are scaled up, which spares scaling all the old ones down. */
  private readonly sums = new Map<number, number>();
  private growth = 1;

  constructor(readonly tag: ScopeTag) {}

  topic(token: number): number {
    return (this.sums.get(token) ?? 0) / this.growth;
  }

  add(rows: readonly TopLogits[]): void {
    const means = new Map<number, number>();
    for (const { tokens, probabilities } of rows) {
      for (let at = 0; at < tokens.length; at++)
        means.set(tokens[at]!, (means.get(tokens[at]!) ?? 0) + probabilities[at]! / rows.length);
    }
    this.lastRows = rows;
    this.lastPass = means;
    this.likeliest = [...means.keys()].filter((token) => means.get(token)! > MIN_CANDIDATE);
    this.likeliest.sort((a, b) => means.get(b)! - means.get(a)!).splice(LAST_PASS_CANDIDATES);
    this.growth /= 1 - TOPIC_RATE;
    for (const [token, mean] of means)
      this.sums.set(token, (this.sums.get(token) ?? 0) + TOPIC_RATE * this.growth * mean);
    if (this.growth > MAX_DECAY) this.rescale();
  }

  private rescale(): void {
    for (const token of this.sums.keys()) {
      if (this.topic(token) < FAINT) this.sums.delete(token);
      else this.sums.set(token, this.topic(token));
    }
    this.growth = 1;
  }
}

export class EvidenceStore {
  private readonly table: RecycledLogits;
  private readonly recents = new WeakMap<DraftSequence, RecentPredictions>();
  private sequencesSeen = 0;

  /** With no `memoryBytes`, every sequence has a scope of its own. */
  constructor(
    readonly lookup: NgramDrafter,
    private readonly memoryBytes = 0,
  ) {
    this.table = new RecycledLogits(memoryBytes || PRIVATE_TABLE_BYTES);
  }

  /** Whether the target has sent logits for this sequence. It sends none to an edge client, nor does an older one. */
  hasLogits(sequence: DraftSequence): boolean {
    return this.recentOf(sequence).lastRows.length > 0;
  }

  /** Learns from a verdict's rows. Each drafter that shares this store passes on the same ones. */
  add(sequence: DraftSequence, rows: readonly TopLogits[]): void {
    const recent = this.recentOf(sequence);
    if (rows.length === 0 || rows === recent.lastRows) return;
    recent.add(rows);
    for (const row of rows) this.table.add(recent.tag, row);
  }

  /** Returns the evidence for every token that a source suggests after `path`. The `wanted` tokens come first. */
  gather(sequence: DraftSequence, path: Path, wanted: readonly number[] = []): Evidence {
    const recent = this.recentOf(sequence);
    const byToken = new Map<number, TokenEvidence>();
    const evidenceFor = (token: number) => {
      let evidence = byToken.get(token);
      if (!evidence) {
        const lastPass = recent.lastPass.get(token) ?? 0;
        evidence = { token, afterToken: 0, afterPair: 0, lastPass, topic: recent.topic(token), lookup: 0 };
        byToken.set(token, evidence);
      }
      return evidence;
    };
    for (const token of wanted) evidenceFor(token);
    for (const token of recent.likeliest) evidenceFor(token);
    for (const { token, chance } of this.lookup.retrieved(sequence, path)) evidenceFor(token).lookup = chance;
    const [single, pair] = this.table.lookUp(recent.tag, contextOf(sequence.tokens, path));
    const enter = (recycled: Recycled | undefined, source: 'afterToken' | 'afterPair') => {
      if (!recycled) return;
      const { tokens, probabilities } = recycled;
      for (let slot = 0; slot < tokens.length; slot++)
        if (probabilities[slot]! > MIN_CANDIDATE) evidenceFor(tokens[slot]!)[source] = probabilities[slot]!;
    };
    enter(single, 'afterToken');
    enter(pair, 'afterPair');
    return { tokens: [...byToken.values()], tokenRows: single?.count ?? 0, pairRows: pair?.count ?? 0 };
  }

  private recentOf(sequence: DraftSequence): RecentPredictions {
    if (!this.recents.has(sequence)) {
      const own = this.memoryBytes > 0 ? '' : ` ${this.sequencesSeen++}`;
      this.recents.set(sequence, new RecentPredictions(scopeTag((sequence.scope ?? '') + own)));
    }
    return this.recents.get(sequence)!;
  }
}

/** Returns the worker's one store. */
export function sharedEvidence(resources: DrafterResources): EvidenceStore {
  const bytes = (1 - HISTORY_SHARE) * resources.memoryBytes;
  return resources.shared('evidence', () => new EvidenceStore(sharedLookup(resources), bytes));
}
