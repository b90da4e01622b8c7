/**
 * One-token prompts for texts that a model writes by itself. Each is an ordinary token, since a checkpoint need not
 * name a start token.
 */
export function plainOpenings({ vocabSize }: { readonly vocabSize: number }, count = 8): number[][] {
  return Array.from({ length: count }, (_, index) => [(400 + 97 * index) % vocabSize]);
}
