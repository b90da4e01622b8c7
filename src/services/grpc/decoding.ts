// Decodes a message from outside. Its parts are counted first, since an empty one takes two bytes on the wire and a
// hundred in memory.
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import type { PackageDefinition } from '@grpc/proto-loader';
import { invalid, messageOf, OutriderError } from '../../errors.js';
import { parseWholeNumber, type SeedFields, seedFields } from '../../options/seed.js';
import { definitions, loadDefinitions } from './protos.js';

/** The most strings, lists and inner messages that a message may have, together. */
const MAX_PARTS = 20_000;
/** The most numbers that a message may have, counting those in all its lists. */
const MAX_NUMBERS = 2 ** 20;

/** The part of a gRPC method's definition that decoding needs. */
export interface RpcMethod {
  readonly path: string;
  readonly requestType: { readonly type: object };
  requestDeserialize(bytes: Buffer): unknown;
}

/** The part of a message's descriptor that says which fields hold other messages. */
interface Descriptor {
  readonly field: readonly { readonly number: number; readonly type: string; readonly typeName: string }[];
}

/** Counts the varints in a packed list. Each ends with the first byte whose top bit is clear. */
function countVarints(bytes: Uint8Array): number {
  let count = 0;
  for (let at = 0; at < bytes.length; at++) if (bytes[at]! < 0x80) count++;
  return count;
}

function countParts(bytes: Uint8Array, descriptor: Descriptor, counted: { parts: number; numbers: number }): void {
  const countNumbers = (count: number) => {
    counted.numbers += count;
    if (counted.numbers > MAX_NUMBERS) throw invalid(`the message has over ${MAX_NUMBERS} numbers, which is the limit`);
  };
  const reader = new BinaryReader(bytes);
  while (reader.pos < reader.len) {
    const [number, wireType] = reader.tag();
    if (wireType === WireType.StartGroup || wireType === WireType.EndGroup) throw new Error('it holds a group');
    const field = descriptor.field.find((each) => each.number === number);
    const isMessage = field?.type === 'TYPE_MESSAGE';
    if (wireType !== WireType.LengthDelimited) {
      // The decoder would read a length here whatever the tag says, and so would part ways with this count.
      if (isMessage || field?.type === 'TYPE_STRING') throw new Error(`its field ${number} is of the wrong type`);
      reader.skip(wireType);
      countNumbers(1);
      continue;
    }
    if (++counted.parts > MAX_PARTS)
      throw invalid(`the message has over ${MAX_PARTS} strings, lists and inner messages, which is the limit`);
    const inner = reader.bytes();
    if (field?.type.includes('INT')) countNumbers(countVarints(inner));
    // A map's entries have no definition of their own, and hold no messages.
    const definition = isMessage ? definitions[`outrider.v1.${field.typeName}`] : undefined;
    if (definition) countParts(inner, definition.type as Descriptor, counted);
  }
}

let exactDefinitions: PackageDefinition | undefined;

/** The request within a message, which is where a seed would be. */
function seededPart(message: unknown): SeedFields {
  const { request, start } = message as { request?: object; start?: { request?: object } };
  return start?.request ?? request ?? (message as object);
}

/** 64-bit fields are decoded as numbers, so a message with a large seed is decoded once more, for its digits. */
function restoreSeed({ path }: RpcMethod, bytes: Buffer, request: SeedFields): void {
  if (request.exactSeed !== undefined || Number.isSafeInteger(request.seed ?? 0)) return;
  exactDefinitions ??= loadDefinitions(String);
  const [, service, name] = path.split('/');
  const method = (exactDefinitions[service!] as Record<string, RpcMethod>)[name!]!;
  Object.assign(request, seedFields(parseWholeNumber(String(seededPart(method.requestDeserialize(bytes)).seed))));
}

/** Throws INVALID_ARGUMENT for bytes that are not a request of this method, or that are past the limit. */
export function decodeRequest<Request>(method: RpcMethod, bytes: Buffer): Request {
  const descriptor = method.requestType.type as Descriptor & { name: string };
  try {
    countParts(bytes, descriptor, { parts: 0, numbers: 0 });
    const message = method.requestDeserialize(bytes);
    restoreSeed(method, bytes, seededPart(message));
    return message as Request;
  } catch (error) {
    if (error instanceof OutriderError) throw error;
    throw invalid(`the message is not a valid ${descriptor.name} (${messageOf(error)})`);
  }
}
