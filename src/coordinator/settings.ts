import { invalid } from '../errors.js';
import { readUserFile } from '../model/files.js';
import type { ChatSettings } from '../model/text/tokenizer.js';
import { settle } from '../options/option.js';
import { API_OPTIONS, type ApiOptions, ROLE_OPTIONS, type RoleOptions } from '../options/service.js';
import { readItems } from '../requests/search/item-list.js';
import { isLoopback } from '../services/network/address.js';
import {
  type ClusterCredentials,
  checkSecret,
  clusterCredentials,
  readIdentity,
  type TlsIdentity,
} from '../services/network/credentials.js';

/** A coordinator's options, with the files that they name read and checked. */
export interface ServiceSettings extends ApiOptions, RoleOptions {
  /** Whether the HTTP API is served beside the gRPC one. */
  readonly http: boolean;
  readonly keys: readonly string[];
  readonly tls: TlsIdentity | undefined;
  readonly credentials: ClusterCredentials;
  readonly chat: ChatSettings;
  /** Each catalogue's items, by its name. */
  readonly itemLists: ReadonlyMap<string, readonly string[]>;
}

function keysOf({ apiKey, apiKeyFile }: ApiOptions): string[] {
  const given = apiKey.map((key) => checkSecret(key, '--api-key'));
  if (apiKeyFile === undefined) return given;
  const filed = readUserFile(apiKeyFile)
    .split('\n')
    .flatMap((line, index) => (line.trim() ? [checkSecret(line.trim(), `the key at ${apiKeyFile}:${index + 1}`)] : []));
  if (filed.length === 0) throw invalid(`${apiKeyFile} holds no keys`);
  return [...given, ...filed];
}

function itemListsOf({ catalogue: files }: ApiOptions): ServiceSettings['itemLists'] {
  const lists = new Map<string, readonly string[]>();
  for (const { name, items } of files.map(readItems)) {
    if (lists.has(name)) throw invalid(`two of the catalogues would be named ${name}; rename one file`);
    lists.set(name, items);
  }
  return lists;
}

export function serviceSettings(options: ApiOptions & RoleOptions): ServiceSettings {
  const { host, allowAnonymous, tlsCert, tlsKey, chatTemplate, parseControlTokens } = options;
  const keys = keysOf(options);
  if (keys.length === 0 && !isLoopback(host) && !allowAnonymous)
    throw invalid(`anyone who can reach ${host} could use the server; give --api-key, or --allow-anonymous`);
  if (!tlsCert !== !tlsKey) throw invalid('--tls-cert and --tls-key go together');
  return {
    ...options,
    http: true,
    keys,
    tls: tlsCert && tlsKey ? readIdentity(tlsCert, tlsKey) : undefined,
    credentials: clusterCredentials(options),
    chat: { chatTemplate: chatTemplate && readUserFile(chatTemplate), parseControlTokens },
    itemLists: itemListsOf(options),
  };
}

/** The settings for a command that is its own coordinator's only client: gRPC on a free port, and no HTTP. */
export function privateSettings(given: Partial<ApiOptions & RoleOptions> = {}): ServiceSettings {
  const options = settle({ ...API_OPTIONS, ...ROLE_OPTIONS }, { grpcPort: 0, resumeTtl: 10, ...given }, String);
  return { ...serviceSettings(options), http: false };
}

export const maxBodyBytes = ({ maxBodyMb }: ApiOptions): number => Math.ceil(maxBodyMb * 1e6);
