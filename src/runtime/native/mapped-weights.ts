import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { type Manifest, type StoredWeights, WEIGHTS_FILE } from '../../model/weights/weight-file.js';
import { codeOf, type Kernels, type Region, uninitialised } from './addon.js';

/** A matrix and its bias. */
export interface NativeLinear {
  readonly outputs: number;
  /** Writes x · matrixᵀ + bias, a row of `output` for each row of `x`. */
  multiply(x: Float32Array, output: Float32Array): void;
  /** As `multiply`, for a matrix that stacks experts. Each in turn takes its count of the rows. */
  multiplyExperts(counts: Int32Array, x: Float32Array, output: Float32Array): void;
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
    const { kernels, manifest } = this;
    const { format, rows: outputs, columns, segments } = manifest.matrices[name]!;
    const parts = (segments ?? [{ format, rows: outputs }]).map((part, index) => ({
      code: codeOf(part.format),
      rows: part.rows,
      offset: manifest.tensors[segments ? `${name}.weight.${index}` : `${name}.weight`]!.offset,
    }));
    const { code, offset } = parts[0]!;
    const bias = this.vector(`${name}.bias`);
    // A GGUF file's columns keep their order, so the input is put in theirs: see gguf-codec.ts.
    const stored = this.vector(`${name}.inputs`);
    const order = stored && Int32Array.from(stored);
    const inputs = order?.length ?? columns;
    const inOrder = (x: Float32Array) => {
      if (!order) return x;
      const ordered = uninitialised((x.length / columns) * inputs);
      kernels.gatherColumns(x, columns, order, ordered);
      return ordered;
    };
    const multiplyInParts = (x: Float32Array, output: Float32Array) => {
      let column = 0;
      for (const part of parts) {
        kernels.multiplyInto(part.code, part.rows, inputs, this.region!, part.offset, x, output, column);
        column += part.rows;
      }
      if (bias) kernels.add(output, bias);
    };
    return {
      outputs,
      multiply: (x, output) =>
        parts.length > 1
          ? multiplyInParts(inOrder(x), output)
          : kernels.multiply(code, outputs, inputs, this.region!, offset, bias, inOrder(x), output),
      multiplyExperts: (counts, x, output) => {
        if (parts.length > 1)
          throw new OutriderError(
            'UNIMPLEMENTED',
            `the experts' gates must have the type of what they gate, and in ${name} they do not`,
          );
        kernels.multiplyExperts(
          code,
          outputs / counts.length,
          inputs,
          counts,
          this.region!,
          offset,
          inOrder(x),
          output,
        );
      },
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
