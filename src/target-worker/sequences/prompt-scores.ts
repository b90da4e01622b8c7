import { type Logprobs, logprobsOf } from '../../decoding/logprobs.js';

/** Gathers the log-probability of each of a prompt's tokens after the first, as the prefill reaches it. */
export class PromptScores {
  readonly entries: Logprobs[] = [];

  /** Each entry lists this many likeliest `alternatives`. */
  constructor(
    private readonly prompt: readonly number[],
    private readonly alternatives: number,
  ) {}

  /**
   * Takes the logits after each token of the next chunk. It returns those that are left, which are the prompt's last
   * token's if the chunk has that.
   */
  take(rows: readonly Float32Array[]): readonly Float32Array[] {
    const { entries, prompt } = this;
    const scored = rows.slice(0, prompt.length - 1 - entries.length);
    for (const row of scored) entries.push(logprobsOf(row, prompt[entries.length + 1]!, this.alternatives));
    return rows.slice(scored.length);
  }

  /** Forgets what was gathered, because the prefill starts again. */
  restart(): void {
    this.entries.length = 0;
  }
}
