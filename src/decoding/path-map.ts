/** Tokens that follow the last committed one. */
export type Path = readonly number[];

/** Values by the path that leads to them. */
export class PathMap<T> {
  private entries = new Map<string, T>();

  get size(): number {
    return this.entries.size;
  }

  values(): T[] {
    return [...this.entries.values()];
  }

  get(path: Path): T | undefined {
    return this.entries.get(keyOf(path));
  }

  has(path: Path): boolean {
    return this.entries.has(keyOf(path));
  }

  set(path: Path, value: T): this {
    this.entries.set(keyOf(path), value);
    return this;
  }

  /** Keeps what lies at or below `committed`, which becomes the root. */
  advance(committed: Path): void {
    const prefix = keyOf(committed);
    const below = [...this.entries].filter(([key]) => key.startsWith(prefix));
    this.entries = new Map(below.map(([key, value]) => [key.slice(prefix.length), value]));
  }

  /** Drops every other path. */
  retain(paths: readonly Path[]): void {
    const keys = new Set(paths.map(keyOf));
    this.entries = new Map([...this.entries].filter(([key]) => keys.has(key)));
  }

  clear(): void {
    this.entries.clear();
  }
}

const keyOf = (path: Path) => (path.length > 0 ? `${path.join()},` : '');
