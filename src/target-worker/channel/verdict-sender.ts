import { packTopLogits } from '../../decoding/retrieval/top-logits.js';
import type { RunnerWithAddOns } from '../../runner/add-ons.js';
import type { SequenceCache } from '../../runtime/sequence-cache.js';
import type { Attach, Costs, ExchangeResponse, FeatureKind, Features, Verdict } from '../../services/grpc/messages.js';
import { FeatureFeed } from './feature-feed.js';

/** Costs are sent again once they have moved by this share. */
const COST_TOLERANCE = 0.04;
/** The most rows of top logits that are held for a drafter while it rests. */
const MAX_HELD_ROWS = 128;

/** What a verdict holds besides tokens. */
export type VerdictExtras = Partial<Pick<Verdict, 'probed' | 'beams' | 'entropy'>>;

/** A run of no positions, which tells the drafter that it cannot have this kind of features. */
const unavailable = (kind: FeatureKind): Features => ({
  kind,
  position: 0,
  count: 0,
  levels: Buffer.of(),
  scales: Buffer.of(),
});

/** Joins the parts in a buffer of its own. One from Node's pool would take the whole pool along to the I/O thread. */
function concatenated(parts: readonly Buffer[]): Buffer {
  const whole = Buffer.allocUnsafeSlow(parts.reduce((sum, { length }) => sum + length, 0));
  let at = 0;
  for (const part of parts) at += part.copy(whole, at);
  return whole;
}

function haveMoved(sent: Costs, now: Costs): boolean {
  const scale = now.verifyMs[0]!;
  const moved = (before: number, after: number) => Math.abs(after - before) > COST_TOLERANCE * Math.max(scale, after);
  return moved(sent.channelMs, now.channelMs) || now.verifyMs.some((ms, size) => moved(sent.verifyMs[size]!, ms));
}

/** Keeps one attached drafter up to date with a sequence: its tokens, its costs, and the features that were asked for. */
export class VerdictSender {
  /** How many of the sequence's tokens the drafter has. */
  known: number;
  /** The costs that the drafter was last sent. */
  costs: Costs | undefined;
  readonly wantsEntropy: boolean;
  readonly wantsTopLogits: boolean;
  /** The packed top logits of the rows that have run since the last verdict. */
  private readonly topLogits: Buffer[] = [];
  private readonly promptCache: FeatureFeed | undefined;
  private readonly speculator: FeatureFeed | undefined;

  /** If the drafter asks for features that this target cannot make, it is told so at once. */
  constructor(
    { known, features, speculator, entropy, topLogits }: Attach,
    { runner: { model }, addOns: { encoders } }: RunnerWithAddOns,
    private readonly send: (message: Omit<ExchangeResponse, 'handle'>) => void,
  ) {
    this.known = known;
    this.wantsEntropy = entropy;
    this.wantsTopLogits = topLogits;
    const wantsCache = features === 'FEATURE_KIND_PROMPT_CACHE';
    this.promptCache = wantsCache && model.capabilities.exportsCache ? FeatureFeed.ofPromptCache(known) : undefined;
    if (wantsCache && !this.promptCache) send({ features: unavailable(features) });
    const encoder = encoders.find(({ speculator: own }) => [own.identity, own.features].includes(speculator));
    this.speculator = encoder && FeatureFeed.ofSpeculator(encoder);
    if (speculator && !encoder) send({ features: unavailable('FEATURE_KIND_SPECULATOR') });
  }

  /** Keeps the best logits of the row that `context` led to, for the next verdict. */
  keepTopLogits(context: readonly number[], logits: Float32Array): void {
    if (this.topLogits.length < MAX_HELD_ROWS) this.topLogits.push(packTopLogits(context, logits));
  }

  sendPromptCache(cache: SequenceCache): void {
    for (const features of this.promptCache?.take(cache) ?? []) this.send({ features });
  }

  /**
   * Sends the tokens that the drafter lacks, with a speculator's features for them, and the costs if those have moved.
   */
  sendVerdict(committed: readonly number[], cache: SequenceCache, costs: Costs, extras: VerdictExtras): void {
    const { probed = [], beams = [], entropy } = extras;
    const changed = !this.costs || haveMoved(this.costs, costs);
    if (changed) this.costs = costs;
    const position = this.known;
    const tokens = committed.slice(position);
    const hasNews = tokens.length + beams.length > 0;
    const runs = (hasNews && this.speculator?.take(cache, Math.min(cache.length, committed.length - 1))) || [];
    // The last run goes inside the verdict, which saves most rounds a message.
    const last = runs.pop() ?? null;
    for (const features of runs) this.send({ features });
    this.known = committed.length;
    const topLogits = concatenated(this.topLogits.splice(0));
    this.send({
      verdict: { position, tokens, costs: changed ? costs : null, features: last, probed, beams, entropy, topLogits },
    });
  }
}
