// The files that an edge client needs to run a drafter.
import fs from 'node:fs';
import path from 'node:path';
import type { Checkpoint } from '../../model/checkpoint/checkpoint.js';
import { type ExcerptFiles, excerptOf, type FileRange } from '../../model/checkpoint/excerpt.js';
import { CONFIG, type ModelSource, TEXT_FILES, WEIGHT_INDEX, weightNames } from '../../model/checkpoint/layout.js';
import { checkpointEmbedder } from '../../model/embedder.js';
import { tableOf } from '../../model/speculator/own.js';
import { Speculator } from '../../model/speculator/speculator.js';
import { checkTensors, normOf } from '../../model/weights/projections.js';

const PIECE_BYTES = 2 ** 18;

/** A drafter that edge clients may download. */
export type DownloadableDrafter =
  | { readonly name: string; readonly kind: 'ngram' | 'self' }
  | { readonly name: string; readonly kind: 'model' | 'speculator'; readonly source: ModelSource };

/** Two folders' worth of files: what the drafter needs of the target, and the drafter's own. */
export type DrafterBundle = Record<'target' | 'drafter', ExcerptFiles>;

function piecesOfFile(file: string): FileRange[] {
  const { size } = fs.statSync(file);
  return Array.from({ length: Math.ceil(size / PIECE_BYTES) }, (_, piece) => {
    const bytes = Math.min(PIECE_BYTES, size - piece * PIECE_BYTES);
    const read = () => {
      const data = Buffer.alloc(bytes);
      const descriptor = fs.openSync(file, 'r');
      try {
        return data.subarray(0, fs.readSync(descriptor, data, 0, bytes, piece * PIECE_BYTES));
      } finally {
        fs.closeSync(descriptor);
      }
    };
    return { bytes, read };
  });
}

/** Returns the files of these names that the checkpoint's folder has. */
function filesIn({ folder }: ModelSource, names: readonly string[]): ExcerptFiles {
  const present = names.filter((name) => fs.existsSync(path.join(folder, name)));
  return Object.fromEntries(present.map((name) => [name, piecesOfFile(path.join(folder, name))]));
}

/** Touches every tensor that running the model needs, so that an excerpt includes them all. */
function readModelTensors(checkpoint: Checkpoint): void {
  checkTensors(checkpoint);
  checkpointEmbedder(checkpoint);
  tableOf(checkpoint, 'head');
  normOf(checkpoint, checkpoint.architecture.finalNorm);
}

const wholeModel = (source: ModelSource): ExcerptFiles => ({
  ...filesIn(source, TEXT_FILES),
  ...excerptOf(source, readModelTensors),
});

export function bundleOf(offered: DownloadableDrafter, target: ModelSource): DrafterBundle {
  const text = filesIn(target, TEXT_FILES);
  switch (offered.kind) {
    case 'ngram':
      return { target: text, drafter: {} };
    case 'self':
      return { target: wholeModel(target), drafter: {} };
    case 'model':
      return { target: text, drafter: wholeModel(offered.source) };
    case 'speculator': {
      const { source } = offered;
      const borrowed = excerptOf(target, (checkpoint) => new Speculator(source, checkpoint).close());
      const drafter = filesIn(source, [CONFIG, WEIGHT_INDEX, ...weightNames(source.folder)]);
      return { target: { ...text, ...borrowed }, drafter };
    }
  }
}
