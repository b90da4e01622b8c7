/** Keeps a number for each name, such as the bytes that each API key holds. A name whose number is 0 is forgotten. */
export class Tally {
  total = 0;
  private readonly byName = new Map<string, number>();

  of(name: string): number {
    return this.byName.get(name) ?? 0;
  }

  /** A negative amount takes off what was added before. */
  add(name: string, amount: number): void {
    const sum = this.of(name) + amount;
    this.total += amount;
    if (sum > 0) this.byName.set(name, sum);
    else this.byName.delete(name);
  }

  /** Adds the amount until the returned function is called. Further calls do nothing. */
  hold(name: string, amount: number): () => void {
    this.add(name, amount);
    let held = true;
    return () => {
      if (held) this.add(name, -amount);
      held = false;
    };
  }
}
