const KEPT = 24;
/** Until one has been timed. */
const FIRST_GUESS_MS = 40;

/** The latest round trips over an edge client's link. */
export class RoundTrips {
  private times: number[] = [];

  /** The median, which a retransmission does not move. */
  get typicalMs(): number {
    return this.times.toSorted((a, b) => a - b)[this.times.length >> 1] ?? FIRST_GUESS_MS;
  }

  observe(ms: number): void {
    this.times = [...this.times.slice(1 - KEPT), ms];
  }

  /** The chance that one takes less than this. */
  within(ms: number): number {
    const times = this.times.length > 0 ? this.times : [FIRST_GUESS_MS];
    return times.filter((time) => time < ms).length / times.length;
  }
}
