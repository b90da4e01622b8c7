import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { GraphBuilder } from '../graph/builder.js';
import { Session, tensor } from '../runtime/session.js';
import { Blocks } from '../speculator/blocks.js';
import { ContextTokens } from '../speculator/context-tokens.js';
import { PORTS } from '../speculator/design.js';
import { ReducedLogits } from '../speculator/reduced-logits.js';
import { ensureParts, formatFor } from '../speculator/store.js';
import { allOf } from '../speculator/tensors.js';
import { weightsFolder } from '../weights/weights-folder.js';
import { type ExitDesign, type ExitSpec, exitDesign } from './exit-design.js';

/** What the exit makes of one row. */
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
    private readonly session: Session,
    private readonly target: Checkpoint,
  ) {
    this.reduced = new ReducedLogits(design.head.tokens, target.architecture.vocabSize);
  }

  /** The caller releases it, and keeps the target's checkpoint open until then. */
  static async load(spec: ExitSpec, target: Checkpoint, cacheDir: string, threads: number): Promise<ExitHead> {
    const design = exitDesign(spec, target);
    const weights = await ensureParts(
      weightsFolder(cacheDir, design, 'q8'),
      () => allOf(design.parts(), { matrices: { head: design.head.linear() } }),
      (matrix) => formatFor(matrix, 'q8', design.outliers),
    );
    const graph = new GraphBuilder(weights.manifest);
    const blocks = new Blocks(graph);
    const final = design.build(blocks, graph.input(PORTS.state));
    graph.op('Identity', [final], {}, [graph.output(PORTS.final)]);
    graph.op('Identity', [blocks.linear('head', final)], {}, [graph.output(PORTS.logits)]);
    return new ExitHead(spec.layer, design, await Session.open(weights.folder, graph.serialise(), threads), target);
  }

  /** For one text: its tokens that the reduced vocabulary lacks. */
  newContext(): ContextTokens {
    return new ContextTokens(this.design.head, this.reduced.inHead);
  }

  /** `states` holds whole rows. */
  read(states: Float32Array): ExitRow[] {
    const width = this.target.architecture.hiddenSize;
    const count = states.length / width;
    const feeds = { [PORTS.state]: tensor('float32', states, [count, width]) };
    const outputs = this.session.run(feeds, { [PORTS.final]: null, [PORTS.logits]: null });
    const rowOf = (name: string, row: number) => {
      const values = outputs[name]!.data as Float32Array;
      return values.subarray((row * values.length) / count, ((row + 1) * values.length) / count);
    };
    return Array.from({ length: count }, (_, row) => ({
      final: rowOf(PORTS.final, row),
      logits: rowOf(PORTS.logits, row),
    }));
  }

  /** Over the whole vocabulary. They hold until the next call. */
  logitsOf({ final, logits }: ExitRow, context: ContextTokens): Float32Array {
    return this.reduced.spread(logits, (all) => context.score(final, all));
  }

  release(): void {
    this.session.release();
    this.design.close();
  }
}
