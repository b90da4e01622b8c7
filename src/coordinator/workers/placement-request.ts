/** What a sequence asks of a target. */
export interface PlacementRequest {
  /** The tag of its API key. */
  readonly owner?: string;
  readonly length: number;
  readonly maxLength: number;
  /** Of its prefixes. */
  readonly hashes: readonly number[];
  readonly calibrated?: boolean | undefined;
  /** How the target that began its text rounds, if one has. */
  readonly arithmetic?: string | undefined;
}
