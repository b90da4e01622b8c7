import { type Path, PathMap } from '../../decoding/path-map.js';
import { type Failure, failureOf } from '../../errors.js';
import type { GrammarLease, GrammarPool } from './grammar-pool.js';
import type { Answers } from './thread-messages.js';

export interface ConstrainedText {
  /** The prompt, followed by what has been committed. The array may grow, and the constraint follows it. */
  readonly tokens: readonly number[];
  readonly promptLength: number;
  /** The tokens that end the text. They are allowed wherever the grammar may end. */
  readonly endTokens: readonly number[];
  /** Stands for the API key. */
  readonly scope: string;
}

/** Copies the logits into `masked`, with minus infinity for every token whose bit is clear. */
function applyMask(logits: Float32Array, mask: Int32Array, masked: Float32Array): Float32Array {
  // A mask allows either few tokens or nearly all, so only the bits that differ from most are looked at.
  let emptyWords = 0;
  for (let word = 0; word < mask.length; word++) if (mask[word] === 0) emptyWords++;
  const isSparse = 2 * emptyWords >= mask.length;
  if (isSparse) masked.fill(-Infinity);
  else masked.set(logits);
  for (let word = 0; word < mask.length; word++) {
    for (let bits = isSparse ? mask[word]! : ~mask[word]!; bits !== 0; bits &= bits - 1) {
      const token = 32 * word + 31 - Math.clz32(bits & -bits);
      if (token < logits.length) masked[token] = isSparse ? logits[token]! : -Infinity;
    }
  }
  return masked.fill(-Infinity, 32 * mask.length);
}

/**
 * Holds one text to a grammar. Its state follows from the text's tokens alone, so any process can take the text up at any
 * point. Each question returns undefined unless the constraint is ready. The caller releases it.
 */
export class Constraint {
  /** Why the grammar cannot be used, once that is known. */
  failure: Failure | undefined;
  private place: { readonly lease: GrammarLease; readonly matcher: number; knownLength: number } | undefined;
  private opening: Promise<void>;
  private readonly released = new AbortController();
  private spentMs = 0;
  /** The answers so far, while the text has `answeredLength` tokens. Each trip to the thread costs more than its work. */
  private readonly answers: { [Kind in keyof Answers]: PathMap<Answers[Kind]> } = {
    mask: new PathMap(),
    legal: new PathMap(),
    forced: new PathMap(),
  };
  private answeredLength = 0;
  private masked = new Float32Array(0);

  constructor(
    private readonly pool: GrammarPool,
    private readonly grammar: string,
    private readonly text: ConstrainedText,
  ) {
    this.opening = this.open();
  }

  /** Whether the grammar has been compiled. If another grammar has brought its thread down, this starts again on another. */
  get isReady(): boolean {
    if (this.place?.lease.thread.isClosed && !this.failure) {
      this.close();
      this.opening = this.open();
    }
    return this.place !== undefined && !this.failure;
  }

  /** Resolves once the constraint is ready, or has failed. */
  async settled(): Promise<void> {
    while (!this.isReady && !this.failure) await this.opening;
  }

  /** Returns the logits after a path, with minus infinity for each token that the grammar does not allow there. The next call overwrites them. */
  mask(logits: Float32Array, path: Path): Float32Array | undefined {
    const [mask] = this.ask('mask', [path]) ?? [];
    const start = performance.now();
    if (this.masked.length !== logits.length) this.masked = new Float32Array(logits.length);
    const masked = mask && applyMask(logits, mask, this.masked);
    this.spentMs += performance.now() - start;
    return masked;
  }

  /** Fetches the masks after these paths together, for the calls of `mask` that are likely to follow. */
  prefetchMasks(paths: readonly Path[]): void {
    this.ask('mask', paths);
  }

  /** Says for each path whether the grammar allows it. */
  allows(paths: readonly Path[]): boolean[] | undefined {
    return this.ask('legal', paths);
  }

  /** Gives for each path the tokens of the text that must follow it, which may be none, or undefined if it is not allowed. */
  forcedAfter(paths: readonly Path[]): (number[] | undefined)[] | undefined {
    return this.ask('forced', paths);
  }

  /** Returns the milliseconds that questions have taken since the last call. */
  takeMs(): number {
    const ms = this.spentMs;
    this.spentMs = 0;
    return ms;
  }

  release(): void {
    this.released.abort();
    this.close();
  }

  private async open(): Promise<void> {
    const { scope, promptLength, endTokens } = this.text;
    try {
      const lease = await this.pool.lease(scope, this.grammar, this.released.signal);
      this.place = { lease, matcher: lease.thread.openMatcher(lease.key, endTokens), knownLength: promptLength };
      if (this.released.signal.aborted) this.close();
    } catch (error) {
      this.failure = failureOf(error);
    }
  }

  private close(): void {
    this.place?.lease.thread.closeMatcher(this.place.matcher);
    this.place?.lease.release();
    this.place = undefined;
  }

  private ask<Kind extends keyof Answers>(kind: Kind, paths: readonly Path[]): Answers[Kind][] | undefined {
    if (!this.isReady) return undefined;
    const start = performance.now();
    const { tokens } = this.text;
    if (this.answeredLength !== tokens.length) for (const answers of Object.values(this.answers)) answers.clear();
    this.answeredLength = tokens.length;
    const known = this.answers[kind];
    const unknown = paths.filter((path) => !known.has(path));
    try {
      if (unknown.length > 0) {
        const place = this.place!;
        const answers = place.lease.thread.ask(place.matcher, tokens.slice(place.knownLength), {
          kind,
          paths: unknown,
        });
        place.knownLength = tokens.length;
        for (const [at, path] of unknown.entries()) known.set(path, answers[at]!);
      }
      return paths.map((path) => known.get(path)!);
    } catch (error) {
      this.failure = failureOf(error);
      return undefined;
    } finally {
      this.spentMs += performance.now() - start;
    }
  }
}
