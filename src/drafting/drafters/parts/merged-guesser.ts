// Merges every source of guesses into one list for each node, so that they compete in one tree. RACER (arXiv:2604.14885)
// gives lookup its nodes first and fills the rest from recycled logits. Here each candidate gets a chance, from a linear
// model of its evidence and of the noise that the seed gives it. A draft model's logits are one more source.

import type { Guess } from '../../../decoding/candidate-tree.js';
import { ChoiceModel, type OptionFeatures } from '../../../decoding/choice-model.js';
import { gumbel, noiseAt } from '../../../decoding/noise.js';
import { type Path, PathMap } from '../../../decoding/path-map.js';
import { isGreedy, rank } from '../../../decoding/sampler.js';
import { ByScope } from '../../by-scope.js';
import { legalLogits } from '../../constrained.js';
import type { DraftSequence } from '../../draft-sequence.js';
import type { Evidence, EvidenceStore, TokenEvidence } from './evidence.js';

/** How many tokens compete at a node, and how many of them are a draft model's best. */
const CANDIDATES = 8;
const MODEL_CANDIDATES = 5;
/** A token that is further than this under a draft model's best is no less likely for it. */
const MAX_MODEL_GAP = 10;

/**
 * Where the weights start, without a draft model and with one. They were fitted to SmolLM2-1.7B-Instruct's answers to 28
 * varied prompts at a temperature of 0.7, with the 135M as the draft model. The order is that of the features.
 */
const START = {
  /** The draft model's logit with the noise added, less its best. */
  modelGap: [0, 0.91],
  /** The seed's noise, in units of logits. */
  noise: [0.29, -0.12],
  /** The logarithm of a fixed mixture of the sources. */
  mixture: [0.49, 0.24],
  lookup: [2.61, -0.08],
  afterToken: [0.28, -0.13],
  /** The same source counts for more once it is the mean of several rows. */
  wellKnown: [1.05, 0.36],
  afterPair: [0.03, -0.06],
  lastPass: [0.21, 0.09],
  topic: [0.28, 0.12],
  /** Whether the token is among the text's last 2, and its last 8. Such a token seldom comes again. */
  justUsed: [-1.33, -0.46],
  recentlyUsed: [-0.81, -0.58],
  /** The rest are features of the option that none of the candidates is right. */
  none: [-2.62, -0.27],
  nonePairKnown: [0.3, -0.09],
  noneLookup: [-0.24, -0.44],
  noneModelGap: [0, 0.99],
};
/** The features of a candidate come before those of the option that none is right. */
const TOKEN_FEATURES = Object.keys(START).indexOf('none');

interface Candidate {
  readonly evidence: TokenEvidence;
  readonly noise: number;
  readonly mixture: number;
}

/** The options at one node. The last is that the target chooses none of the tokens. */
interface Options {
  readonly tokens: readonly number[];
  readonly features: readonly OptionFeatures[];
  /** The tokens with their chances, likeliest first. */
  readonly guesses: readonly Guess[];
}

export class MergedGuesser {
  private readonly models: ByScope<Record<'greedy' | 'sampled', ChoiceModel>>;
  /** The options after each path, kept until the verdict shows which was right. */
  private readonly pending = new WeakMap<DraftSequence, PathMap<Options>>();

  /** With `hasDraftModel`, every call of `guesses` must give that model's logits. */
  constructor(
    private readonly store: EvidenceStore,
    hasDraftModel: boolean,
  ) {
    const start = Object.values(START).map((weights) => weights[Number(hasDraftModel)]!);
    this.models = new ByScope(() => ({ greedy: new ChoiceModel(start), sampled: new ChoiceModel(start) }));
  }

  guesses(sequence: DraftSequence, path: Path, width: number, logits?: Float32Array): Guess[] {
    const pending = this.pending.get(sequence) ?? this.pending.set(sequence, new PathMap()).get(sequence)!;
    const options =
      pending.get(path) ?? this.optionsAfter(sequence, path, logits && legalLogits(sequence, path, logits));
    pending.set(path, options);
    return options.guesses.slice(0, width);
  }

  commit(sequence: DraftSequence, from: number): void {
    const committed = sequence.tokens.slice(from);
    for (const [depth, token] of committed.entries()) {
      const options = this.pending.get(sequence)?.get(committed.slice(0, depth));
      if (!options) continue;
      const index = options.tokens.indexOf(token);
      this.modelOf(sequence).observe(options.features, index < 0 ? options.tokens.length : index);
    }
    this.pending.delete(sequence);
  }

  private optionsAfter(sequence: DraftSequence, path: Path, logits: Float32Array | undefined): Options {
    const { tokens, promptLength, sampling } = sequence;
    const ranking = logits && rank(logits, sampling, { tokens, promptLength, path }, MODEL_CANDIDATES);
    const { tokens: ranked = [], scores = [] } = ranking ?? {};
    const evidence = this.store.gather(sequence, path, ranked);
    const candidates = candidatesOf(sequence, path, evidence, ranked.length);
    const gapOf = (score: number) => (scores.length > 0 ? Math.max(-MAX_MODEL_GAP, score - scores[0]!) : 0);
    const lastScore = scores.at(-1) ?? 0;
    const recent = [...tokens.slice(-8), ...path].slice(-8);
    const familiarity = evidence.tokenRows / (evidence.tokenRows + 3);
    const features = candidates.map(({ evidence: each, noise, mixture }, index) => {
      const usedAt = recent.lastIndexOf(each.token);
      return [
        gapOf(scores[index] ?? Math.min(lastScore, (logits?.[each.token] ?? -Infinity) + noise)),
        noise,
        mixture,
        -Math.log(1 - 0.99 * each.lookup),
        Math.log(each.afterToken + 0.003),
        familiarity * Math.sqrt(each.afterToken),
        Math.log(each.afterPair + 0.01),
        Math.log(each.lastPass + 0.001),
        Math.log(each.topic + 0.001),
        Number(usedAt >= 0 && usedAt >= recent.length - 2),
        Number(usedAt >= 0),
      ];
    });
    const bestLookup = Math.max(0, ...candidates.map((each) => each.evidence.lookup));
    features.push([...Array(TOKEN_FEATURES).fill(0), 1, Number(evidence.pairRows > 0), bestLookup, gapOf(lastScore)]);
    const chances = this.modelOf(sequence).chances(features);
    const guesses = candidates.map(({ evidence: { token } }, index) => ({ token, chance: chances[index]! }));
    return {
      tokens: guesses.map(({ token }) => token),
      features,
      guesses: guesses.sort((a, b) => b.chance - a.chance),
    };
  }

  private modelOf(sequence: DraftSequence): ChoiceModel {
    return this.models.of(sequence)[isGreedy(sequence.sampling) ? 'greedy' : 'sampled'];
  }
}

/** Returns the evidence's first `kept` tokens, and then the others that look best by the fixed mixture and the noise. */
function candidatesOf({ tokens, sampling, draw }: DraftSequence, path: Path, all: Evidence, kept: number): Candidate[] {
  // Rejection sampling hides the target's noise.
  const key = isGreedy(sampling) || draw ? undefined : noiseAt(sampling, tokens.length + path.length);
  const candidates = all.tokens.map((evidence) => {
    const { token, afterToken, afterPair, lastPass, lookup } = evidence;
    const mixture = Math.log(0.001 + 0.3 * (afterToken + afterPair + lookup) + 0.2 * lastPass);
    return { evidence, mixture, noise: key ? sampling.temperature * gumbel(key, token) : 0 };
  });
  const others = candidates.splice(kept).sort((a, b) => b.mixture - a.mixture + 0.5 * (b.noise - a.noise));
  return [...candidates, ...others].slice(0, CANDIDATES);
}
