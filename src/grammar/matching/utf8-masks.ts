// The library lets a negated class match some bytes that are not UTF-8. They would be decoded as several replacement
// characters where the grammar saw one character, so these masks rule out every token that would write them.
import type { Path } from '../../decoding/path-map.js';

/** How many more bytes the character under way needs, and the range that the next one must be in. */
export interface Utf8State {
  readonly missing: number;
  readonly low: number;
  readonly high: number;
}

const needing = (missing: number, low = 0x80, high = 0xbf): Utf8State => ({ missing, low, high });
export const BETWEEN_CHARACTERS = needing(0);

/** After these first bytes, only some second bytes are valid. The others would be too long a form, or no character. */
const NARROW_STARTS = new Map([
  [0xe0, needing(2, 0xa0)],
  [0xed, needing(2, 0x80, 0x9f)],
  [0xf0, needing(3, 0x90)],
  [0xf4, needing(3, 0x80, 0x8f)],
]);

function afterByte({ missing, low, high }: Utf8State, byte: number): Utf8State | undefined {
  if (missing > 0) return byte >= low && byte <= high ? needing(missing - 1) : undefined;
  if (byte < 0x80) return BETWEEN_CHARACTERS;
  if (byte < 0xc2 || byte > 0xf4) return undefined;
  return NARROW_STARTS.get(byte) ?? needing(byte < 0xe0 ? 1 : byte < 0xf0 ? 2 : 3);
}

export class Utf8Masks {
  private readonly masks = new Map<string, Int32Array>();

  /** `bytes` has each token's bytes. */
  constructor(private readonly bytes: readonly Uint8Array[]) {
    // Nearly every mask needs this one, and no loop is waiting yet.
    this.validIn(BETWEEN_CHARACTERS);
  }

  /** Returns the state after the tokens, or undefined if they are not valid there. */
  after(start: Utf8State, tokens: Path): Utf8State | undefined {
    let state: Utf8State | undefined = start;
    for (const token of tokens) for (const byte of this.bytes[token] ?? []) state &&= afterByte(state, byte);
    return state;
  }

  /** Clears the bits of the tokens that are not valid in this state. */
  restrict(mask: Int32Array, state: Utf8State): void {
    const valid = this.validIn(state);
    for (let word = 0; word < mask.length; word++) mask[word]! &= valid[word] ?? 0;
  }

  private validIn(state: Utf8State): Int32Array {
    const key = `${state.missing} ${state.low} ${state.high}`;
    if (!this.masks.has(key)) {
      const valid = new Int32Array(Math.ceil(this.bytes.length / 32));
      for (const token of this.bytes.keys()) if (this.after(state, [token])) valid[token >> 5]! |= 1 << (token & 31);
      this.masks.set(key, valid);
    }
    return this.masks.get(key)!;
  }
}
