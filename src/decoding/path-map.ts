/** Values by the path of tokens that leads to them from the last committed one. */
export class PathMap<T> {
  private entries = new Map<string, T>();

  get size(): number {
    return this.entries.size;
  }

  values(): T[] {
    return [...this.entries.values()];
  }

  get(path: readonly number[]): T | undefined {
    return this.entries.get(keyOf(path));
  }

  has(path: readonly number[]): boolean {
    return this.entries.has(keyOf(path));
  }

  set(path: readonly number[], value: T): this {
    this.entries.set(keyOf(path), value);
    return this;
  }

  /** Keeps what lies at or below `committed`, which becomes the root. */
  advance(committed: readonly number[]): void {
    const prefix = keyOf(committed);
    const below = [...this.entries].filter(([key]) => key.startsWith(prefix));
    this.entries = new Map(below.map(([key, value]) => [key.slice(prefix.length), value]));
  }

  /** Drops every other path. */
  retain(paths: readonly (readonly number[])[]): void {
    const keys = new Set(paths.map(keyOf));
    this.entries = new Map([...this.entries].filter(([key]) => keys.has(key)));
  }

  clear(): void {
    this.entries.clear();
  }
}

const keyOf = (path: readonly number[]) => (path.length > 0 ? `${path.join()},` : '');
