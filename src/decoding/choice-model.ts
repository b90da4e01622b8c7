// A multinomial logit model of which of several options the target chooses. Each option has a list of features, and its
// log-odds are their weighted sum. The weights are fitted by gradient descent as verdicts arrive.

const LEARNING_RATE = 0.003;

export type OptionFeatures = readonly number[];

export class ChoiceModel {
  private readonly weights: number[];

  constructor(start: readonly number[]) {
    this.weights = [...start];
  }

  /** Returns the chance of each option. They add up to 1. */
  chances(options: readonly OptionFeatures[]): number[] {
    const { weights } = this;
    const scores = options.map((features) => {
      let score = 0;
      for (let at = 0; at < features.length; at++) score += weights[at]! * features[at]!;
      return score;
    });
    const best = Math.max(...scores);
    const odds = scores.map((score) => Math.exp(score - best));
    const total = odds.reduce((sum, each) => sum + each, 0);
    return odds.map((each) => each / total);
  }

  /** Learns that the option at index `chosen` was the right one. */
  observe(options: readonly OptionFeatures[], chosen: number): void {
    for (const [option, chance] of this.chances(options).entries()) {
      const error = (option === chosen ? 1 : 0) - chance;
      for (const [at, feature] of options[option]!.entries()) this.weights[at]! += LEARNING_RATE * error * feature;
    }
  }
}
