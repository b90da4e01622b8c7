// A decoder as everything above the runtime sees it, whichever engine runs it.
import type { HiddenState } from '../model/embedder.js';
import type { Architecture } from '../model/families/architecture.js';
import type { ModelPart } from '../model/part.js';
import type { StoredWeights } from '../model/weights/weight-file.js';
import type { Collective } from './collective.js';
import { CacheMeter, type KvCache, type PassInput } from './kv-cache.js';
import { SCRATCH_SLOTS, SequenceCache, type SlotPlacement } from './sequence-cache.js';
import { type Stage, stagesOf } from './stages.js';

export interface Capabilities {
  /** Whether all of a cache's keys and values are in this process's memory, to be read or written. */
  readonly exportsCache: boolean;
  /** Whether a forked cache shares its prefix's memory, in place of copying it. */
  readonly sharesPrefixes: boolean;
  /** Whether a speculator can draft there. */
  readonly runsSpeculators: boolean;
}

export interface ModelOptions {
  /** The most sequences in one pass. */
  readonly sequences: number;
  /** Whether a token's logits must have the same bits in any pass. The native engine's always do. */
  readonly exact: boolean;
  /** The hidden states to keep beside the cache, by the layer that each comes before. The last comes before the head. */
  readonly states?: readonly number[];
  /** Whether a pass gives every projection's input too. */
  readonly taps?: boolean;
  /** The layers before which a pass stops for its hook, rising. */
  readonly cuts?: readonly number[];
  /** The other shards, if this is one. */
  readonly group?: Collective | undefined;
}

/** The hidden state before `layer`, for every row of the pass. A hook may change it. */
export interface LayerState extends HiddenState {
  readonly layer: number;
}

export interface PassResult {
  /** For each entry, a row of logits for each of its rows that asked. Only a group's first shard gets any. */
  readonly logits: Float32Array[][];
  /** Each projection's input, if the model was loaded with taps. */
  readonly taps: Map<string, Float32Array>;
  /** The time inside the engine, and waiting for other shards. */
  readonly ms: number;
}

/** One pass in an engine, from its embeddings on. Its stages are run in order. */
export interface ForwardPass {
  /** What the next stage reads. The caller may change its values. */
  readonly hidden: HiddenState;
  /** Set by the stage that ends in the head: a row for each row that asked, and then any padding. */
  readonly logits: Float32Array | undefined;
  readonly taps: Map<string, Float32Array>;
  run(stage: Stage): Promise<void> | void;
}

/** A loaded decoder, or one shard of one. It reads embeddings from its checkpoint, which must stay open until it is released. */
export abstract class Model {
  readonly architecture: Architecture;
  readonly caches = new CacheMeter();
  readonly maxSequences: number;
  /** As in ModelOptions. */
  readonly states: readonly number[];
  protected readonly stages: readonly Stage[];
  private readonly group: Collective | undefined;

  protected constructor(
    protected readonly part: ModelPart,
    readonly weights: StoredWeights,
    readonly capabilities: Capabilities,
    { sequences, states = [], cuts = [], group }: ModelOptions,
  ) {
    this.architecture = part.architecture;
    this.maxSequences = sequences;
    this.states = states;
    this.stages = stagesOf(part, cuts, 'head' in weights.manifest.matrices);
    this.group = group;
    if (group?.observer) this.caches.observers.push(group.observer);
  }

  /** What one token takes in a cache. */
  abstract get bytesPerToken(): number;
  abstract newCache(maxSlots: number): KvCache;
  abstract release(): void;
  protected abstract begin(entries: readonly PassInput[]): ForwardPass;

  /** Where a tree's nodes may sit. By default each takes the first free slot. */
  protected get placement(): SlotPlacement {
    return (_, first) => first;
  }

  /** An empty sequence that may grow to `maxLength` tokens. It takes memory only as it does. */
  newSequence(maxLength = this.architecture.contextLength): SequenceCache {
    return new SequenceCache(this.newCache(maxLength + SCRATCH_SLOTS), this.placement);
  }

  /** Runs the rows of several sequences at once, and writes their keys and values into their caches. */
  async pass(entries: readonly PassInput[], hook?: (cut: LayerState) => Promise<void>): Promise<PassResult> {
    const { group } = this;
    const forward = this.begin(entries);
    let start = performance.now();
    group?.begin(entries);
    if (this.part.split === 'megatron') await group!.allReduce(forward.hidden.residual);
    for (const stage of this.stages) {
      await forward.run(stage);
      if (stage.reduces) await group!.allReduce(forward.hidden.update);
      if (stage.cut === undefined || !hook) continue;
      const before = performance.now();
      await hook({ layer: stage.cut, ...forward.hidden });
      start += performance.now() - before;
    }
    const logits = forward.logits ? await this.logitsByEntry(entries, forward.logits) : [];
    group?.end();
    return { logits, taps: forward.taps, ms: performance.now() - start };
  }

  /** One pass over a whole text, with the logits after each of its last `logits` tokens. */
  async read(tokens: readonly number[], logits = tokens.length): Promise<PassResult> {
    const sequence = this.newSequence(tokens.length);
    return this.pass([sequence.append(tokens, logits).takeInput()]).finally(() => sequence.free());
  }

  private async logitsByEntry(entries: readonly PassInput[], padded: Float32Array): Promise<Float32Array[][]> {
    const asking = entries.map(({ rows }) => rows.filter((row) => row.logits));
    const count = asking.flat().length;
    const own = padded.subarray(0, count * this.weights.manifest.matrices.head!.rows);
    const packed = this.part.split === 'megatron' && count > 0 ? await this.group!.gather(own, count) : own;
    const width = packed.length / count;
    let next = 0;
    return asking.map((rows) => rows.map(() => packed.subarray(next * width, ++next * width)));
  }
}

/** Writes a hidden state of all of a pass's rows into their caches. `index` is its place in the model's list. */
export function keepState(entries: readonly PassInput[], index: number, state: Float32Array): void {
  let offset = 0;
  for (const { cache, rows } of entries) {
    const slots = rows.map(({ slot }) => slot);
    cache.write(cache.shape.tensors + index, slots, state.subarray(offset));
    offset += rows.length * cache.shape.extra[index]!;
  }
}
