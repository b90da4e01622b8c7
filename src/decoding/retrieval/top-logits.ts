// The few best logits of a row of the target's pass, and their form on the token channel. `Verdict.top_logits` in
// channel.proto gives the layout.
import type { Path } from '../path-map.js';
import { rankLogits } from '../ranking.js';

/** How many of the tokens that led to a row are sent with it. */
export const CONTEXT_TOKENS = 2;
/** How many of a row's best tokens are sent. */
export const TOP_TOKENS = 12;
/** Stands in a context for a position before the start of the text. */
const NO_TOKEN = -1;
const STEPS_PER_LOGIT = 16;
/** A token's odds against the row's best, by its byte. */
const ODDS = Array.from({ length: 256 }, (_, steps) => Math.exp(-steps / STEPS_PER_LOGIT));
/** All the tokens that are not sent are taken to hold this many times the last one's probability. */
const TAIL = 6;
const GAPS_AT = 4 * (CONTEXT_TOKENS + TOP_TOKENS);
const ROW_BYTES = GAPS_AT + TOP_TOKENS;

export interface TopLogits {
  /** The last `CONTEXT_TOKENS` tokens that led to the row, oldest first. */
  readonly context: readonly number[];
  /** The row's best tokens, best first. */
  readonly tokens: readonly number[];
  /** Each token's probability at a temperature of 1. It is an estimate, since the rest of the row is not sent. */
  readonly probabilities: readonly number[];
}

/** Returns the last `CONTEXT_TOKENS` of the first `length` tokens followed by `path`. */
export function contextOf(tokens: readonly number[], path: Path, length = tokens.length): number[] {
  const context: number[] = [];
  for (let back = CONTEXT_TOKENS; back > 0; back--)
    context.push((back <= path.length ? path.at(-back) : tokens[length + path.length - back]) ?? NO_TOKEN);
  return context;
}

/** Packs the best logits of the row that `context` led to. A row with too few finite logits repeats its last token. */
export function packTopLogits(context: readonly number[], logits: Float32Array): Buffer {
  const { tokens, scores } = rankLogits(logits, TOP_TOKENS);
  const packed = Buffer.allocUnsafe(ROW_BYTES);
  for (const [at, token] of context.entries()) packed.writeInt32LE(token, 4 * at);
  for (let at = 0; at < TOP_TOKENS; at++) {
    const gap = at < tokens.length ? scores[0]! - scores[at]! : Infinity;
    packed.writeInt32LE(tokens[at] ?? tokens.at(-1) ?? 0, 4 * (CONTEXT_TOKENS + at));
    packed[GAPS_AT + at] = Math.min(255, Math.round(STEPS_PER_LOGIT * gap));
  }
  return packed;
}

export function unpackTopLogits(packed: Uint8Array): TopLogits[] {
  const view = new DataView(packed.buffer, packed.byteOffset, packed.length);
  const rows: TopLogits[] = [];
  for (let start = 0; start + ROW_BYTES <= packed.length; start += ROW_BYTES) {
    const context: number[] = [];
    const tokens: number[] = [];
    const odds: number[] = [];
    for (let at = 0; at < CONTEXT_TOKENS; at++) context.push(view.getInt32(start + 4 * at, true));
    for (let at = 0; at < TOP_TOKENS; at++) {
      tokens.push(view.getInt32(start + 4 * (CONTEXT_TOKENS + at), true));
      odds.push(ODDS[packed[start + GAPS_AT + at]!]!);
    }
    const total = odds.reduce((sum, each) => sum + each, TAIL * odds.at(-1)!);
    rows.push({ context, tokens, probabilities: odds.map((each) => each / total) });
  }
  return rows;
}
