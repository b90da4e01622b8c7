/** A run of tokens that follows the last committed one. The empty path stands for the root. */
export type Path = readonly number[];

export function startsWith(path: Path, prefix: Path): boolean {
  return prefix.every((token, depth) => token === path[depth]);
}

/** A map whose keys are paths. It can be moved on to a new root when tokens are committed. */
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

  /** Keeps the values of exactly these paths, and drops the rest. */
  retain(paths: readonly Path[]): void {
    const keys = new Set(paths.map(keyOf));
    this.entries = new Map([...this.entries].filter(([key]) => keys.has(key)));
  }

  clear(): void {
    this.entries.clear();
  }
}

const keyOf = (path: Path) => (path.length > 0 ? `${path.join()},` : '');
