import type { Checkpoint } from '../../model/checkpoint/checkpoint.js';
import { type ExitDesign, type ExitSpec, exitDesign } from '../../model/exit/exit-design.js';
import type { NetworkDefinition } from '../../model/speculator/blocks.js';
import { ContextTokens } from '../../model/speculator/context-tokens.js';
import { PORTS, type SmallModel } from '../../model/speculator/design.js';
import { ReducedLogits } from '../../model/speculator/reduced-logits.js';
import { allOf } from '../../model/speculator/tensors.js';
import type { Network } from '../engine.js';
import { EXIT_PRECISION } from './cached-networks.js';
import { loadNetwork, type NetworkSpec } from './networks.js';

/** The early exit's result for one row: the head's input, and the logits of the reduced vocabulary. */
export interface ExitRow {
  readonly final: Float32Array;
  readonly logits: Float32Array;
}

/** Guesses the target's logits from a hidden state. It runs on the CPU, whatever the target's device. */
export class ExitHead {
  private readonly reduced: ReducedLogits;

  private constructor(
    readonly layer: number,
    private readonly design: ExitDesign,
    private readonly network: Network,
    private readonly target: Checkpoint,
  ) {
    this.reduced = new ReducedLogits(design.head.tokens, target.architecture.vocabSize);
  }

  /** Loads an early exit. The caller releases it, and keeps the target's checkpoint open until then. */
  static async load(spec: ExitSpec, target: Checkpoint, how: Omit<NetworkSpec, 'precision'>): Promise<ExitHead> {
    const design = exitDesign(spec, target);
    const model: SmallModel = {
      fingerprint: design.fingerprint,
      origin: { target: target.source, drafter: spec.adapter ?? target.source },
      parts: () => allOf(design.parts(), { matrices: { head: design.head.linear() } }),
      meetsOutliers: () => design.outliers,
    };
    const definition: NetworkDefinition = (blocks) => {
      const final = design.build(blocks, blocks.input(PORTS.state));
      blocks.output(PORTS.final, final);
      blocks.output(PORTS.logits, blocks.linear('head', final));
    };
    const { network } = await loadNetwork(model, definition, { ...how, precision: EXIT_PRECISION });
    return new ExitHead(spec.layer, design, network, target);
  }

  /** Returns a tracker for one text's tokens that the reduced vocabulary lacks. */
  newContext(): ContextTokens {
    return new ContextTokens(this.design.head, this.reduced.inHead);
  }

  /** Runs the exit on hidden states, which are rows × hiddenSize. */
  read(states: Float32Array): ExitRow[] {
    const width = this.target.architecture.hiddenSize;
    const count = states.length / width;
    const outputs = this.network.run({ [PORTS.state]: { data: states, dims: [count, width] } });
    const rowOf = (name: string, row: number) => {
      const values = outputs[name]!;
      return values.subarray((row * values.length) / count, ((row + 1) * values.length) / count);
    };
    return Array.from({ length: count }, (_, row) => ({
      final: rowOf(PORTS.final, row),
      logits: rowOf(PORTS.logits, row),
    }));
  }

  /** Spreads a row's logits over the whole vocabulary. The next call overwrites the result. */
  logitsOf({ final, logits }: ExitRow, context: ContextTokens): Float32Array {
    return this.reduced.spread(logits, (all) => context.score(final, all));
  }

  release(): void {
    this.network.release();
    this.design.close();
  }
}
