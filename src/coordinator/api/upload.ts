/** A request's bytes, and its place among those that are being read. A call outlives both, so it lets go of them early. */
export class Upload {
  bytes: Buffer = Buffer.alloc(0);

  constructor(private readonly freePlace: () => void = () => {}) {}

  /** Runs `use` on the bytes, and then drops them. */
  async consume<T>(use: (bytes: Buffer) => Promise<T>): Promise<T> {
    try {
      return await use(this.bytes);
    } finally {
      this.drop();
    }
  }

  drop(): void {
    this.bytes = Buffer.alloc(0);
    this.freePlace();
  }
}
