import type { Drafter } from '../drafter.js';

/** A drafter that `auto` does not weigh, and that is not loaded until a request names it. */
export interface DeferredDrafter {
  readonly name: string;
  load(): Promise<Drafter>;
}

interface Member {
  readonly name: string;
  readonly isWeighedByAuto: boolean;
  /** Undefined until a deferred drafter has been loaded. */
  drafter: Drafter | undefined;
  readonly deferred?: DeferredDrafter;
}

/** A draft worker's drafters, weakest first. */
export class DrafterSet {
  private readonly members: readonly Member[];

  constructor(drafters: readonly (Drafter | DeferredDrafter)[]) {
    this.members = drafters.map((each) =>
      'expand' in each
        ? { name: each.name, isWeighedByAuto: !each.onRequest, drafter: each }
        : { name: each.name, isWeighedByAuto: false, drafter: undefined, deferred: each },
    );
  }

  /** The names that a request may give, whether their drafters are loaded or not. */
  get names(): string[] {
    return this.members.map(({ name }) => name);
  }

  get loaded(): Drafter[] {
    return this.members.flatMap(({ drafter }) => drafter ?? []);
  }

  needsLoading(name: string): boolean {
    return this.members.some((member) => member.name === name && !member.drafter);
  }

  /** Loads the drafter of this name, unless it is loaded already. After a failure, the next call tries again. */
  async load(name: string): Promise<void> {
    for (const member of this.members) if (member.name === name) member.drafter ??= await member.deferred!.load();
  }

  /** Returns the loaded drafters for a request that gives this name, which may be `auto`. */
  forRequest(name: string): Drafter[] {
    const matching = this.members.filter((member) => (name === 'auto' ? member.isWeighedByAuto : member.name === name));
    return matching.flatMap(({ drafter }) => drafter ?? []);
  }
}
