// A config may tie the output head to the embeddings while the weights hold a head as well. That head is always the
// one that is read: if it is a copy nothing changes, and if it was trained apart it is the right one. So the two are
// compared only to warn the user, and to leave a copy out of an excerpt.
import path from 'node:path';
import { readJson, writeIfPossible } from '../files.js';
import { hasBrokenSeal, seal } from '../sealed-json.js';
import type { Reporter } from '../settings.js';
import { piecesOf, storedMatrix } from '../weights/matrix.js';
import { type Checkpoint, withCheckpoint } from './checkpoint.js';
import type { ModelSource } from './layout.js';

/** The fingerprints of the checkpoints that this process has warned about. */
const warned = new Set<string>();

/** Compares every value of the head with the embeddings', and stops at the first piece that differs. */
export function headEqualsEmbeddings(checkpoint: Checkpoint): boolean {
  const { head, embedding, vocabSize, hiddenSize } = checkpoint.architecture;
  const tableOf = (module: string) => storedMatrix(checkpoint.tensor(`${module}.weight`, [vocabSize, hiddenSize]));
  const embeddings = tableOf(embedding);
  for (const { from, values } of piecesOf(tableOf(head))) {
    const others = embeddings.read(from, values.length / hiddenSize);
    if (!Buffer.from(values.buffer).equals(Buffer.from(others.buffer))) return false;
  }
  return true;
}

function readComparison(file: string): boolean | undefined {
  try {
    const stored = readJson(file);
    return typeof stored?.equal === 'boolean' && !hasBrokenSeal(stored) ? stored.equal : undefined;
  } catch {
    return undefined;
  }
}

/** Warns, once in a process, if a tied head is stored and differs. The cache keeps the comparison for later starts. */
export function warnOfUntiedHead(source: ModelSource, cacheDir: string, reporter: Reporter): void {
  withCheckpoint(source, (checkpoint) => {
    const { storesTiedHead, fingerprint } = checkpoint;
    if (!storesTiedHead || warned.has(fingerprint)) return;
    const file = path.join(cacheDir, 'heads', `${fingerprint}.json`);
    let equal = readComparison(file);
    if (equal === undefined) {
      equal = headEqualsEmbeddings(checkpoint);
      writeIfPossible(file, JSON.stringify(seal({ equal })));
    }
    if (equal) return;
    warned.add(fingerprint);
    const message = `${source.name} has tie_word_embeddings on, but stores an lm_head.weight that differs from its embeddings; the stored head is used`;
    if (reporter.warn) reporter.warn(message);
    else reporter.info(message);
  });
}
