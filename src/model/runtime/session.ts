// The only importer of ONNX Runtime. It uses the package's native binding, not the wrapper around it,
// because a pass feeds only the lanes in use and the wrapper insists on every input. That is why
// package.json pins the exact version. The runtime must be loaded in one thread of a process only.
import fs from 'node:fs';
import path from 'node:path';
import type { Binding } from 'onnxruntime-node/dist/binding.js';
import { digest, writeAtomically } from '../files.js';
import type { ElementType } from '../graph/builder.js';

export interface Tensor {
  readonly location: 'cpu';
  readonly type: ElementType;
  readonly data: Float32Array | Int32Array | BigInt64Array | Uint8Array;
  readonly dims: readonly number[];
}

export type Feeds = Record<string, Tensor>;
/** The runtime writes straight into a tensor given here; null lets it allocate. */
export type Fetches = Record<string, Tensor | null>;

type Run = (feeds: Feeds, fetches: Fetches, options: object) => Record<string, Tensor>;

export function tensor(type: ElementType, data: Tensor['data'], dims: readonly number[] = [data.length]): Tensor {
  return { location: 'cpu', type, data, dims };
}

export class Session {
  private constructor(private readonly native: Binding.InferenceSession) {}

  /** The graph is saved in `folder`, beside its weights. Its file is named for its content, so a stale one is never read. */
  static async open(folder: string, graph: Uint8Array, threads: number): Promise<Session> {
    const file = path.join(folder, `graph-${digest(graph)}.onnx`);
    if (!fs.existsSync(file) || !fs.readFileSync(file).equals(graph)) writeAtomically(file, graph);
    const { binding, initOrt } = (await import('onnxruntime-node/dist/binding.js')).default;
    initOrt();
    const native = new binding.InferenceSession();
    await native.loadModel(file, {
      intraOpNumThreads: threads,
      // The graph is fused already, and must run as written for its cache writes to come first.
      graphOptimizationLevel: 'disabled',
      // Shapes change with every pass, so recorded allocation patterns would only pile up.
      enableMemPattern: false,
      logSeverityLevel: 4,
      // Threads spin within a pass and sleep after it, so that another process can have the cores.
      extra: { session: { force_spinning_stop: '1' } },
    });
    return new Session(native);
  }

  /** Blocks the thread. */
  run(feeds: Feeds, fetches: Fetches): Record<string, Tensor> {
    return (this.native as unknown as { run: Run }).run(feeds, fetches, {});
  }

  release(): void {
    this.native.dispose();
  }
}
