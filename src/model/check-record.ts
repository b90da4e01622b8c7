// Reading a large file in full takes longer than a warm start. So a file that passes a full check gets a record of its
// size, times and inode, and is not read in full again until one of them changes. Any write changes its ctime.
import fs from 'node:fs';
import { writeIfPossible } from './files.js';

/** The records that this thread has made, by file. They stand in for those that a read-only cache cannot keep. */
const remembered = new Map<string, string>();

export class CheckRecord {
  private readonly state: string;

  /** Create the record before the check, so that a write during the check leaves it out of date. */
  constructor(
    checkedFile: string,
    private readonly recordFile: string,
    checksum: string | number,
  ) {
    const { size, mtimeNs, ctimeNs, ino } = fs.statSync(checkedFile, { bigint: true });
    this.state = [checksum, size, mtimeNs, ctimeNs, ino].join(' ');
  }

  /** Whether the file has passed a full check against this checksum, and has not been touched since. */
  get isCurrent(): boolean {
    if (remembered.get(this.recordFile) === this.state) return true;
    try {
      return fs.readFileSync(this.recordFile, 'utf8') === this.state;
    } catch {
      return false;
    }
  }

  /** Records that the file has passed. */
  save(): void {
    remembered.set(this.recordFile, this.state);
    writeIfPossible(this.recordFile, this.state);
  }
}
