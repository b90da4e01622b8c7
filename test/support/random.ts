/** A seeded source of numbers in [0, 1), independent of the product's noise. */
export function seeded(seed) {
  let state = (seed % 2_147_483_646) + 1;
  const next = () => {
    state = (state * 48_271) % 2_147_483_647;
    return (state - 1) / 2_147_483_646;
  };
  for (let i = 0; i < 3; i++) next();
  return next;
}

export const range = (count) => Array.from({ length: count }, (_, index) => index);

export function randomTokens(count, vocabSize, seed) {
  const random = seeded(seed);
  return range(count).map(() => 1 + Math.floor(random() * (vocabSize - 1)));
}

export function softmax(logits, temperature = 1) {
  const best = logits.reduce((a, b) => Math.max(a, b));
  const weights = Array.from(logits, (logit) => Math.exp((logit - best) / temperature));
  const total = weights.reduce((a, b) => a + b);
  return weights.map((weight) => weight / total);
}

/** How many standard deviations Pearson's statistic lies above its mean. Rare outcomes are pooled. */
export function chiSquareScore(counts, probabilities) {
  const draws = counts.reduce((a, b) => a + b);
  const cells = [{ seen: 0, expected: 0 }];
  probabilities.forEach((p, index) => {
    if (p * draws >= 10) cells.push({ seen: 0, expected: 0 });
    const cell = p * draws >= 10 ? cells.at(-1) : cells[0];
    cell.seen += counts[index];
    cell.expected += p * draws;
  });
  const used = cells.filter(({ seen, expected }) => seen > 0 || expected > 0);
  const statistic = used.reduce((sum, { seen, expected }) => sum + (seen - expected) ** 2 / expected, 0);
  return (statistic - (used.length - 1)) / Math.sqrt(2 * (used.length - 1));
}
