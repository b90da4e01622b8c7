const KEPT_TRIPS = 24;
/** What a round trip is assumed to take until one has been timed. */
const ASSUMED_MS = 40;

/** The latest round trips over an edge client's link. */
export class RoundTrips {
  private times: number[] = [];

  /** The median, which a retransmission does not move. */
  get typicalMs(): number {
    return this.times.toSorted((a, b) => a - b)[this.times.length >> 1] ?? ASSUMED_MS;
  }

  observe(ms: number): void {
    this.times = [...this.times.slice(1 - KEPT_TRIPS), ms];
  }

  /** Returns the chance that a round trip takes less than `ms`. */
  chanceWithin(ms: number): number {
    const times = this.times.length > 0 ? this.times : [ASSUMED_MS];
    return times.filter((time) => time < ms).length / times.length;
  }
}
