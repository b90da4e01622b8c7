import fs from 'node:fs';
import { damaged, userFileError } from '../files.js';

const MAX_READ_BYTES = 2 ** 30;

/** Reads ranges of a file that the user has named. The caller closes it. */
export class FileReader {
  private readonly descriptor: number;

  constructor(private readonly file: string) {
    try {
      this.descriptor = fs.openSync(file, 'r');
    } catch (error) {
      throw userFileError(file, error);
    }
  }

  get size(): number {
    return fs.fstatSync(this.descriptor).size;
  }

  bytes(position: number, length: number): Uint8Array<ArrayBuffer> {
    const bytes = new Uint8Array(length);
    for (let done = 0; done < length; ) {
      const piece = bytes.subarray(done, done + MAX_READ_BYTES);
      const count = fs.readSync(this.descriptor, piece, 0, piece.length, position + done);
      if (count === 0) throw damaged(this.file, `it is cut off before byte ${position + length}`);
      done += count;
    }
    return bytes;
  }

  close(): void {
    fs.closeSync(this.descriptor);
  }
}
