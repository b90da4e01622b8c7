import type { Runner } from '../runtime/runner.js';
import type { SequenceCache } from '../runtime/sequence-cache.js';
import type { Attach, Costs, ExchangeResponse, FeatureKind, Features, Verdict } from '../services/grpc/messages.js';
import { FeatureFeed } from './feature-feed.js';

/** Costs are sent again once they have moved by this share. */
const COST_TOLERANCE = 0.04;

/** What a verdict holds besides tokens. */
export type News = Partial<Pick<Verdict, 'probed' | 'beams' | 'entropy'>>;

const unavailable = (kind: FeatureKind): Features => ({
  kind,
  position: 0,
  count: 0,
  levels: Buffer.of(),
  scales: Buffer.of(),
});

function differ(sent: Costs, now: Costs): boolean {
  const scale = now.verifyMs[0]!;
  const moved = (before: number, after: number) => Math.abs(after - before) > COST_TOLERANCE * Math.max(scale, after);
  return moved(sent.channelMs, now.channelMs) || now.verifyMs.some((ms, size) => moved(sent.verifyMs[size]!, ms));
}

/** Keeps one attached drafter up to date with a sequence: its tokens, its costs, and the features that were asked for. */
export class Briefing {
  /** How many tokens the drafter has, and the costs that it last heard. */
  known: number;
  costs: Costs | undefined;
  readonly wantsEntropy: boolean;
  private readonly promptCache: FeatureFeed | undefined;
  private readonly speculator: FeatureFeed | undefined;

  /** It says at once if it cannot make some features. */
  constructor(
    { known, features, speculator, entropy }: Attach,
    { encoders, model }: Runner,
    private readonly send: (message: Omit<ExchangeResponse, 'handle'>) => void,
  ) {
    this.known = known;
    this.wantsEntropy = entropy;
    const wantsCache = features === 'FEATURE_KIND_PROMPT_CACHE';
    this.promptCache = wantsCache && model.capabilities.exportsCache ? FeatureFeed.ofPromptCache(known) : undefined;
    if (wantsCache && !this.promptCache) send({ features: unavailable(features) });
    const encoder = encoders.find(({ speculator: own }) => [own.identity, own.features].includes(speculator));
    this.speculator = encoder && FeatureFeed.ofSpeculator(encoder);
    if (speculator && !encoder) send({ features: unavailable('FEATURE_KIND_SPECULATOR') });
  }

  sharePrompt(cache: SequenceCache): void {
    for (const features of this.promptCache?.take(cache) ?? []) this.send({ features });
  }

  sendVerdict(committed: readonly number[], cache: SequenceCache, costs: Costs, news: News): void {
    const { probed = [], beams = [], entropy } = news;
    const changed = !this.costs || differ(this.costs, costs);
    if (changed) this.costs = costs;
    const [position, tokens] = [this.known, committed.slice(this.known)];
    const begun = tokens.length + beams.length > 0;
    const runs = (begun && this.speculator?.take(cache, Math.min(cache.length, committed.length - 1))) || [];
    const last = runs.pop() ?? null;
    for (const features of runs) this.send({ features });
    this.known = committed.length;
    this.send({ verdict: { position, tokens, costs: changed ? costs : null, features: last, probed, beams, entropy } });
  }
}
