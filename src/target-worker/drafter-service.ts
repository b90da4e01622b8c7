// Serves the files of the drafters that edge clients may download.
import { createHash } from 'node:crypto';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { writeAll } from '../concurrency/back-pressure.js';
import type { DownloadableDrafter } from '../drafting/edge/bundle.js';
import { failureOf, OutriderError } from '../errors.js';
import type { ExcerptFiles, FileRange } from '../model/checkpoint/excerpt.js';
import { modelIdentity, weightsIdentity } from '../model/checkpoint/identity.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import type { DrafterServiceHandlers } from '../proto/outrider/v1/DrafterService.js';
import { cancellationOf, finishAfter, toStatus } from '../services/grpc/calls.js';
import type { FetchRequest, FetchResponse, ListDraftersResponse, OfferedFile } from '../services/grpc/messages.js';

export interface DownloadsSpec {
  readonly source: ModelSource;
  readonly downloads?: readonly DownloadableDrafter[];
}

type ChecksummedFile = OfferedFile & { readonly pieces: readonly FileRange[] };

/**
 * Reads a file from `offset` on. This thread also carries the token channel, so other work gets to run after each
 * piece.
 */
async function* read(pieces: readonly FileRange[], offset = 0): AsyncGenerator<Uint8Array> {
  let skip = offset;
  for (const piece of pieces) {
    if (skip < piece.bytes) yield await yieldToEventLoop(piece.read().subarray(Math.max(0, skip)));
    skip -= piece.bytes;
  }
}

async function withChecksums(files: ExcerptFiles): Promise<ChecksummedFile[]> {
  const all: ChecksummedFile[] = [];
  for (const [name, pieces] of Object.entries(files)) {
    const hash = createHash('sha256');
    for await (const data of read(pieces)) hash.update(data);
    all.push({ name, pieces, bytes: pieces.reduce((sum, { bytes }) => sum + bytes, 0), sha256: hash.digest('hex') });
  }
  return all;
}

export function drafterService({ source, downloads = [] }: DownloadsSpec): DrafterServiceHandlers {
  const bundles = new Map<string, Promise<Record<'target' | 'drafter', ChecksummedFile[]>>>();
  let list: ListDraftersResponse | undefined;

  const open = async (offered: DownloadableDrafter) => {
    const { target, drafter } = (await import('../drafting/edge/bundle.js')).bundleOf(offered, source);
    return { target: await withChecksums(target), drafter: await withChecksums(drafter) };
  };
  const bundleNamed = async (name: string) => {
    const offered = downloads.find((each) => each.name === name);
    if (!offered)
      throw new OutriderError('NOT_FOUND', `the drafter ${JSON.stringify(name.slice(0, 60))} is not on offer`);
    if (!bundles.has(name)) bundles.set(name, open(offered));
    return bundles.get(name)!;
  };
  async function* parts({ drafter, sha256, offset }: FetchRequest): AsyncGenerator<FetchResponse> {
    const files = Object.values(await bundleNamed(drafter)).flat();
    const file = files.find((each) => each.sha256 === sha256);
    if (!file) throw new OutriderError('NOT_FOUND', `${drafter} has no file with that checksum`);
    for await (const data of read(file.pieces, offset)) yield { data: data as Buffer };
  }

  return {
    ListDrafters(_, respond) {
      list ??= {
        modelIdentity: modelIdentity(source),
        drafters: downloads.map((each) => ({
          name: each.name,
          speculator: each.kind === 'speculator' ? weightsIdentity(each.source) : '',
        })),
      };
      respond(null, list);
    },
    DescribeDrafter: ({ request }, respond) =>
      bundleNamed(request.name).then(
        (files) => respond(null, files),
        (error) => respond(toStatus(failureOf(error))),
      ),
    Fetch: (call) => finishAfter(call, writeAll(call, parts(call.request), cancellationOf(call))),
  };
}
