// One repository in the standard Hugging Face cache, which we share with the Python client:
// blobs/ETAG, snapshots/COMMIT/NAME linking to it, refs/main, and .no_exist/COMMIT/NAME for absent files.
import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { makeFolder, writeAtomically } from '../files.js';
import { withLock } from '../lock.js';
import type { HubSettings, Reporter } from '../settings.js';
import { download, locate } from './hub-client.js';
import { CONFIG } from './layout.js';

/** With a copy in the cache, a slow hub should not hold up the start. */
const CACHED_TIMEOUT_MS = 1500;
/** Asking costs a tenth of a warm start, so an answer is trusted for this long. */
const FRESH_MS = 10 * 60_000;
const PROGRESS_FROM_BYTES = 5_000_000;

export class HubRepository {
  private constructor(
    private readonly hub: HubSettings,
    private readonly id: string,
    private readonly root: string,
    private readonly commit: string,
    /** Whether the hub has just named this commit as its newest. */
    private readonly confirmed: boolean,
  ) {}

  /** Opens the hub's newest commit or, if the hub cannot be asked, the cached one. */
  static async open(hub: HubSettings, id: string): Promise<HubRepository> {
    const root = path.join(hub.cacheDir, `models--${id.replace('/', '--')}`);
    const ref = path.join(root, 'refs', 'main');
    const cached = fs.existsSync(ref) ? fs.readFileSync(ref, 'utf8').trim() : undefined;
    if (cached && Date.now() - fs.statSync(ref).mtimeMs < FRESH_MS)
      return new HubRepository(hub, id, root, cached, false);
    try {
      if (hub.offline)
        throw new OutriderError('NOT_FOUND', `model ${id} is not a folder or in the cache, and HF_HUB_OFFLINE is set`);
      const config = await locate(cached ? { ...hub, timeoutMs: CACHED_TIMEOUT_MS } : hub, id, 'main', CONFIG);
      if (!config)
        throw new OutriderError(
          'NOT_FOUND',
          `model ${id} was not found: it is neither a folder nor a model on the hub`,
        );
      return new HubRepository(hub, id, root, config.commit, true);
    } catch (error) {
      if (!cached) throw error;
      return new HubRepository({ ...hub, offline: true }, id, root, cached, false);
    }
  }

  get folder(): string {
    return path.join(this.root, 'snapshots', this.commit);
  }

  has(name: string): boolean {
    return fs.existsSync(path.join(this.folder, name));
  }

  /** Puts a file in the folder, and says whether there is one. */
  async fetch(name: string, reporter: Reporter): Promise<boolean> {
    const absent = path.join(this.root, '.no_exist', this.commit, name);
    if (this.has(name)) return true;
    if (this.hub.offline || fs.existsSync(absent)) return false;
    const remote = await locate(this.hub, this.id, this.commit, name);
    if (!remote) {
      writeAtomically(absent, '');
      return false;
    }
    const blob = path.join(this.root, 'blobs', remote.etag);
    const label = `${this.id}/${name}`;
    const onBytes = (bytes: number) =>
      remote.size >= PROGRESS_FROM_BYTES && reporter.progress(label, bytes, remote.size);
    await withLock(blob, async () => {
      if (this.has(name)) return;
      if (!fs.existsSync(blob)) await download(this.hub, remote, blob, label, onBytes);
      this.link(name, blob);
    });
    return true;
  }

  /** Makes this the commit for offline use. Call it once every file is in, so a failed update leaves the old one working. */
  markCurrent(): void {
    try {
      if (this.confirmed) writeAtomically(path.join(this.root, 'refs', 'main'), this.commit);
    } catch (error) {
      // A cache that is whole already may be read-only.
      if (!['EROFS', 'EACCES'].includes((error as NodeJS.ErrnoException).code ?? '')) throw error;
    }
  }

  private link(name: string, blob: string): void {
    const file = path.join(this.folder, name);
    makeFolder(this.folder);
    fs.rmSync(file, { force: true });
    try {
      fs.symlinkSync(path.relative(this.folder, blob), file);
    } catch {
      // Windows allows symbolic links only in developer mode.
      fs.renameSync(blob, file);
    }
  }
}
