/** What a sequence asks of a target. */
export interface PlacementRequest {
  /** The `ownerTag` of its API key. */
  readonly owner?: string;
  /** How many tokens the sequence has now, prompt included. */
  readonly length: number;
  /** The most tokens that its KV cache may come to hold, in all its beams. */
  readonly maxLength: number;
  /** The `prefixHashes` of its tokens: one for each prefix of whole blocks, shortest first. */
  readonly hashes: readonly number[];
  /** Whether its acceptance rule needs a target that has been calibrated. */
  readonly calibrated?: boolean | undefined;
  /** Whether it needs a target that enforces grammars. */
  readonly hasGrammar?: boolean;
  /** The arithmetic of the target that wrote its last tokens, if it has any output yet. */
  readonly arithmetic?: string | undefined;
}
