// One repository in the standard Hugging Face cache, which we share with the Python client:
// blobs/ETAG, snapshots/COMMIT/NAME linking to it, refs/main, and .no_exist/COMMIT/NAME for absent files.
import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { checkRoom, isWritable, MOVE_HUB_CACHE, writeError } from '../disk.js';
import { foldersIn, makeFolder, writeIfPossible } from '../files.js';
import { withLock } from '../lock.js';
import type { HubSettings, Reporter } from '../settings.js';
import { isDamagedBlob, isDamagedDownload, markChecked } from './hub-blob.js';
import { type AbsentFile, isPlainName, locate, locateOnce, type RemoteFile } from './hub-client.js';
import { bytesToCome, downloadTo } from './hub-download.js';
import { CONFIG } from './layout.js';

/** The time-out for the hub when the cache has a copy, so that a slow hub does not hold up the start. */
const CACHED_TIMEOUT_MS = 1500;
const PROBE_TIMEOUT_MS = 3000;
/** How long the cached commit is trusted to be the newest. Asking the hub costs a tenth of a warm start. */
const FRESH_MS = 10 * 60_000;

export const isHubId = (name: string): boolean => /^(\w[\w.-]*\/)?\w[\w.-]*$/.test(name);

export const rootOf = (hub: HubSettings, id: string): string =>
  path.join(hub.cacheDir, `models--${id.replace('/', '--')}`);
const refOf = (hub: HubSettings, id: string): string => path.join(rootOf(hub, id), 'refs', 'main');

/** The commit that the cache holds as the newest, if it holds one. */
export function cachedCommit(hub: HubSettings, id: string): string | undefined {
  const ref = refOf(hub, id);
  const commit = fs.existsSync(ref) ? fs.readFileSync(ref, 'utf8').trim() : '';
  return isPlainName(commit) ? commit : undefined;
}

/** The folder of each commit that the cache has any file of. */
export function snapshotsOf(hub: HubSettings, id: string): string[] {
  const folder = path.join(rootOf(hub, id), 'snapshots');
  return foldersIn(folder).map((commit) => path.join(folder, commit));
}

export const isCached = (hub: HubSettings, id: string): boolean => cachedCommit(hub, id) !== undefined;

/** Asks the hub about a model once, briefly, and throws if it fails. It is for a download that can be done without. */
export async function probeHub(hub: HubSettings, id: string): Promise<void> {
  if (hub.offline) return;
  const metadataTimeoutMs = Math.min(hub.metadataTimeoutMs, PROBE_TIMEOUT_MS);
  await locateOnce({ ...hub, metadataTimeoutMs }, { id, revision: 'main', name: CONFIG });
}

export class HubRepository {
  private readonly root: string;
  private commit = '';
  /** Whether the hub has just named the commit as its newest. */
  private confirmed = false;
  private offline: boolean;

  private constructor(
    private readonly hub: HubSettings,
    readonly id: string,
    private readonly reporter: Reporter,
    /**
     * While this is set, the hub gets a short time-out and no retries, and after its first failure only the cache is
     * used.
     */
    private reliesOnCache: boolean,
  ) {
    this.root = rootOf(hub, id);
    this.offline = hub.offline;
  }

  /** Opens the hub's newest commit. It retries after transient failures, and throws any other. `anchor` is a file that it must have. */
  static async openNewest(hub: HubSettings, id: string, reporter: Reporter, anchor = CONFIG): Promise<HubRepository> {
    if (hub.offline)
      throw new OutriderError('NOT_FOUND', `model ${id} is not a folder or in the cache, and HF_HUB_OFFLINE is set`);
    const repository = new HubRepository(hub, id, reporter, false);
    await repository.moveToNewest(anchor);
    if (repository.confirmed) return repository;
    throw new OutriderError('NOT_FOUND', `model ${id} was not found: it is neither a folder nor a model on the hub`);
  }

  /** Opens the cached commit, unless the hub promptly names a newer one. */
  static async openCached(
    hub: HubSettings,
    id: string,
    commit: string,
    reporter: Reporter,
    anchor = CONFIG,
  ): Promise<HubRepository> {
    const repository = new HubRepository(hub, id, reporter, true);
    repository.commit = commit;
    if (Date.now() - fs.statSync(refOf(hub, id)).mtimeMs >= FRESH_MS) await repository.moveToNewest(anchor);
    return repository;
  }

  get folder(): string {
    return path.join(this.root, 'snapshots', this.commit);
  }

  has(name: string): boolean {
    return fs.existsSync(path.join(this.folder, name));
  }

  /** Puts a file in the snapshot's folder, and returns false if the file cannot be had. */
  async fetch(name: string): Promise<boolean> {
    if (this.has(name)) return true;
    const remote = await this.find(name);
    if (remote) await this.store(name, remote);
    return remote !== undefined;
  }

  /**
   * Puts files of weights in the folder, and returns the name of the first that cannot be had, if there is one. Damaged
   * ones are fetched again, and the disk is checked for all of them before the first is downloaded. So is `check`, which is
   * given the bytes to download if there are any.
   */
  async fetchWeights(names: readonly string[], check?: (bytes: number) => void): Promise<string | undefined> {
    const wanted = new Map<string, RemoteFile>();
    for (const name of names) {
      if (this.has(name) && !(await this.needsReplacing(name))) continue;
      const remote = await this.find(name);
      if (!remote) return name;
      wanted.set(name, remote);
    }
    const bytes = [...wanted.values()].reduce((sum, remote) => sum + bytesToCome(remote, this.blobOf(remote)), 0);
    checkRoom(this.hub.cacheDir, bytes, `downloading ${this.id}`, MOVE_HUB_CACHE);
    if (bytes > 0) check?.(bytes);
    for (const [name, remote] of wanted) await this.store(name, remote);
    return undefined;
  }

  /**
   * Makes this the commit for offline use. Call it once every file is in, so a failed update leaves the old one
   * working.
   */
  markCurrent(): void {
    if (this.confirmed) writeIfPossible(refOf(this.hub, this.id), this.commit);
  }

  markCurrentIfFirst(): void {
    if (!isCached(this.hub, this.id)) this.markCurrent();
  }

  private async moveToNewest(anchor: string): Promise<void> {
    const config = await this.ask('main', anchor);
    if (!config?.found) {
      this.offline = true;
      return;
    }
    this.reliesOnCache &&= config.commit === this.commit;
    this.commit = config.commit;
    this.confirmed = true;
  }

  /** Asks the hub about a file. Returns undefined when offline, or if the hub fails while we rely on the cache. */
  private async ask(revision: string, name: string): Promise<RemoteFile | AbsentFile | undefined> {
    if (this.offline) return undefined;
    const address = { id: this.id, revision, name };
    if (!this.reliesOnCache) return locate(this.hub, address, this.reporter);
    return locateOnce({ ...this.hub, metadataTimeoutMs: CACHED_TIMEOUT_MS }, address).catch(() => {
      this.offline = true;
      return undefined;
    });
  }

  /**
   * Locates a file of this commit. As in huggingface_hub, its absence is cached only if the hub names the commit that
   * lacks it.
   */
  private async find(name: string): Promise<RemoteFile | undefined> {
    const absenceMarker = (commit: string): string => path.join(this.root, '.no_exist', commit, name);
    if (this.reliesOnCache && fs.existsSync(absenceMarker(this.commit))) return undefined;
    const answer = await this.ask(this.commit, name);
    if (answer?.found) return answer;
    if (answer?.commit) writeIfPossible(absenceMarker(answer.commit), '');
    return undefined;
  }

  /**
   * Whether a cached file is damaged. A read-only cache could keep no record of the check, so its weights are checked
   * only when they are converted.
   */
  private async needsReplacing(name: string): Promise<boolean> {
    return isWritable(this.root) && isDamagedDownload(path.join(this.folder, name));
  }

  private blobOf({ etag }: RemoteFile): string {
    return path.join(this.root, 'blobs', etag);
  }

  private async store(name: string, remote: RemoteFile): Promise<void> {
    const { hub, reporter } = this;
    const blob = this.blobOf(remote);
    const label = `${this.id}/${name}`;
    const storeOnce = async (): Promise<void> => {
      if (fs.existsSync(blob) && (await isDamagedBlob(blob))) {
        reporter.info(`${blob} is damaged: it does not match its SHA-256. Downloading ${label} again…`);
        fs.rmSync(blob);
      }
      // Without symbolic links the blob has been moved into the snapshot.
      if (this.has(name) && !(await this.needsReplacing(name))) return;
      if (!fs.existsSync(blob)) {
        await downloadTo(blob, { hub, remote, label, reporter });
        markChecked(blob);
      }
      this.link(name, blob);
    };
    await withLock(blob, storeOnce, MOVE_HUB_CACHE).catch((error) => {
      throw writeError(blob, error, MOVE_HUB_CACHE);
    });
  }

  private link(name: string, blob: string): void {
    const file = path.join(this.folder, name);
    makeFolder(path.dirname(file), MOVE_HUB_CACHE);
    fs.rmSync(file, { force: true });
    try {
      if (this.hub.usesSymlinks) fs.symlinkSync(path.relative(path.dirname(file), blob), file);
    } catch {
      // Windows allows symbolic links only in developer mode.
    }
    if (!this.has(name)) fs.renameSync(blob, file);
  }
}
