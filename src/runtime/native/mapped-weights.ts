import fs from 'node:fs';
import path from 'node:path';
import { type Manifest, type StoredWeights, WEIGHTS_FILE } from '../../model/weights/weight-file.js';
import { FORMAT_CODES, type Kernels, type NativeFormat, type Region } from './addon.js';

/** A matrix and its bias. */
export interface NativeLinear {
  readonly outputs: number;
  /** Writes x · matrixᵀ + bias, a row of `output` for each row of `x`. */
  multiply(x: Float32Array, output: Float32Array): void;
}

/**
 * Converted weights, ready for the kernels. Matrices stay in the mapped file, so processes share them. The caller
 * releases it.
 */
export class MappedWeights {
  readonly manifest: Manifest;
  private region: Region | undefined;
  private readonly vectors = new Map<string, Float32Array>();
  private readonly linears = new Map<string, NativeLinear>();

  constructor(
    private readonly kernels: Kernels,
    { folder, manifest }: StoredWeights,
  ) {
    const file = path.join(folder, WEIGHTS_FILE);
    this.manifest = manifest;
    this.readVectors(file);
    this.region = kernels.mapFile(file);
  }

  /** Returns a stored vector, or undefined if there is none of this name. */
  vector(name: string): Float32Array | undefined {
    return this.vectors.get(name);
  }

  linear(name: string): NativeLinear {
    if (!this.linears.has(name)) this.linears.set(name, this.bind(name));
    return this.linears.get(name)!;
  }

  release(): void {
    if (this.region !== undefined) this.kernels.release(this.region);
    this.region = undefined;
  }

  private bind(name: string): NativeLinear {
    const { format, rows: outputs, columns: inputs } = this.manifest.matrices[name]!;
    const { offset } = this.manifest.tensors[`${name}.weight`]!;
    const code = FORMAT_CODES[format as NativeFormat];
    const bias = this.vector(`${name}.bias`);
    return {
      outputs,
      multiply: (x, output) => this.kernels.multiply(code, outputs, inputs, this.region!, offset, bias, x, output),
    };
  }

  private readVectors(file: string): void {
    const descriptor = fs.openSync(file, 'r');
    try {
      for (const [name, { type, offset, length }] of Object.entries(this.manifest.tensors)) {
        if (type !== 'float32') continue;
        const vector = new Float32Array(length / 4);
        fs.readSync(descriptor, vector, 0, length, offset);
        this.vectors.set(name, vector);
      }
    } finally {
      fs.closeSync(descriptor);
    }
  }
}
