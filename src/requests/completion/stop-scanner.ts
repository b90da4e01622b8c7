/** Ends a text before its first stop string, holding back whatever may yet turn out to begin one. */
export class StopScanner {
  stopped = false;
  /** The stop string that ended the text, once one has. */
  match = '';
  private held = '';
  private readonly stops: readonly string[];

  /** Text comes in whole characters, so a stop string with half of one never matches. */
  constructor(stops: readonly string[]) {
    this.stops = stops.filter((stop) => stop.isWellFormed());
  }

  /** Adds text, and returns what is now safe to show. A stop string that ends in `text` counts only if `armed`. */
  push(text: string, armed: boolean): string {
    const all = this.held + text;
    const starts = armed ? this.stops.map((stop) => all.indexOf(stop, this.held.length - stop.length + 1)) : [];
    const stopAt = Math.min(...starts.filter((start) => start >= 0));
    this.stopped = stopAt < Infinity;
    if (this.stopped) {
      this.held = '';
      this.match = this.stops[starts.indexOf(stopAt)]!;
      return all.slice(0, stopAt);
    }
    let safe = 0;
    const mayBegin = (stop: string) => stop.length > all.length - safe && stop.startsWith(all.slice(safe));
    while (safe < all.length && !this.stops.some(mayBegin)) safe++;
    this.held = all.slice(safe);
    return all.slice(0, safe);
  }

  /** What was held back, once the text has ended for another reason. */
  flush(): string {
    return this.held;
  }
}
