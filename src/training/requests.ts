// What the Python trainer asks of this process while it runs. training/outrider_train/host.py sends the requests.
import type { Checkpoint } from '../model/checkpoint/checkpoint.js';
import type { Precision } from '../model/settings.js';
import { UNSHARDED } from '../runtime/collective.js';
import { type ConversionSettings, ensureWeights } from '../runtime/onnx/weights.js';
import type { RunnerSpec } from '../runtime/runner-spec.js';
import { loadPart } from '../sharding/load-part.js';
import { type TextBatch, TextWriter, type TraceRequest } from './text-writer.js';

export type TrainerRequest =
  /** Converts the target to f32, so that PyTorch can run its layers. */
  | { readonly kind: 'convert' }
  /** Loads the target on the native engine, unless it is loaded. The two requests after this one need that. */
  | { readonly kind: 'load'; readonly states: readonly number[]; readonly sequences: number }
  | ({ readonly kind: 'write' } & TextBatch)
  | ({ readonly kind: 'trace' } & TraceRequest)
  | { readonly kind: 'release' };

/** Answers the trainer's requests, one at a time. The caller releases it, and keeps the target open until then. */
export class TrainerHost {
  private writer: TextWriter | undefined;

  constructor(
    private readonly target: Checkpoint,
    private readonly precision: Precision,
    private readonly settings: ConversionSettings,
  ) {}

  /** Resolves to the reply, if the request has one. */
  async answer(request: TrainerRequest): Promise<object | undefined> {
    if (request.kind === 'write') return this.writer!.write(request);
    if (request.kind === 'trace') this.writer!.saveTrace(request);
    if (request.kind === 'load') this.writer ??= await this.load(request.states, request.sequences);
    if (request.kind === 'convert') await ensureWeights(this.target, 'f32', this.settings);
    if (request.kind === 'release') this.release();
    return undefined;
  }

  release(): void {
    this.writer?.release();
    this.writer = undefined;
  }

  private async load(states: readonly number[], sequences: number): Promise<TextWriter> {
    const { target: checkpoint, precision } = this;
    const { cacheDir, threads, reporter } = this.settings;
    const { source } = checkpoint;
    const spec: RunnerSpec = { engine: 'native', role: 'target', source, precision, sequences, threads, cacheDir };
    return new TextWriter(await loadPart(spec, { checkpoint }, UNSHARDED, { states }, reporter));
  }
}
