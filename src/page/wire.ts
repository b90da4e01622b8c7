// The JSON that the page reads, beyond OpenAI's. The coordinator writes it from these same types.

/** A device's work, in milliseconds from when the target admitted the sequence. */
export interface Stretch {
  readonly kind: string;
  readonly start_ms: number;
  readonly end_ms: number;
}

export interface Token {
  readonly id: number;
  readonly text: string;
}

export interface TreeNode extends Token {
  /** The index of an earlier node, or -1 for the root. */
  readonly parent: number;
  readonly accepted: boolean;
}

/** One pass of the target. */
export interface Round {
  readonly tokens: readonly (Token & { readonly drafted: boolean })[];
  readonly drafter: string | null;
  readonly rendezvous: 'hit' | 'late' | 'miss' | null;
  readonly tree: readonly TreeNode[];
  readonly timeline: Readonly<Record<'target' | 'drafter', readonly Stretch[]>>;
}

export interface WorkerHealth {
  readonly address: string;
  readonly role: 'target' | 'draft';
  readonly draining: boolean;
  readonly device: string;
  readonly shards: number;
  readonly sequences: number;
  readonly drafters: readonly string[];
  readonly memory_bytes: number;
  /** A target's, from 0 to 1. */
  readonly kv_cache_usage: number | null;
}

export interface Overview {
  readonly model: string;
  readonly precision: string;
  readonly drafters: readonly string[];
  /** Whether the model has a chat template. */
  readonly chat: boolean;
  readonly trouble: string | null;
  /** Null while Redis does not answer. */
  readonly waiting: number | null;
  readonly workers: readonly WorkerHealth[];
}
