// The JSON that the page reads, beyond OpenAI's. The coordinator writes it from these same types.

/** The page's files come with this header, whose value is new each time that a coordinator starts. */
export const INSTANCE_HEADER = 'x-outrider-instance';

/** One stretch of a device's work, timed in milliseconds from when the target admitted the sequence. */
export interface WorkSpan {
  readonly kind: string;
  readonly start_ms: number;
  readonly end_ms: number;
}

export interface Token {
  readonly id: number;
  readonly text: string;
  /** The UTF-8 bytes that the token stands for, which may begin or end inside a character. An earlier release sends none. */
  readonly bytes?: readonly number[];
}

export interface TreeNode extends Token {
  /** The index of an earlier node, or -1 for the root. */
  readonly parent: number;
  readonly accepted: boolean;
}

/** One pass of the target. */
export interface InspectedRound {
  readonly tokens: readonly (Token & { readonly drafted: boolean })[];
  readonly drafter: string | null;
  readonly rendezvous: 'hit' | 'late' | 'miss' | null;
  readonly tree: readonly TreeNode[];
  readonly timeline: Readonly<Record<'target' | 'drafter', readonly WorkSpan[]>>;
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
  /** The share of a target's KV cache that is in use, from 0 to 1. It is null for a draft worker. */
  readonly kv_cache_usage: number | null;
}

/** The response of `GET /v1/overview`. */
export interface Overview {
  readonly model: string;
  readonly precision: string;
  readonly drafters: readonly string[];
  /** Whether the model has a chat template. */
  readonly chat: boolean;
  /** How many tokens the model can hold, prompt and answer together. */
  readonly context_length: number;
  /** Why the server is not ready, or null if it is. */
  readonly trouble: string | null;
  /** How many requests are in the queue. It is null while Redis does not answer. */
  readonly waiting: number | null;
  readonly workers: readonly WorkerHealth[];
}
