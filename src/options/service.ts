import { z } from 'zod';
import { RULE_NAMES, RULES } from '../decoding/acceptance/index.js';
import { LOSSY } from './methods.js';
import { listOf, oneOf, option, real, repeated, text, toggle, type Values, whole } from './option.js';

export const LOG_LEVELS = ['info', 'warn'] as const;
export const MAX_BATCH = 64;
export const port = whole(0, 65535);

const seconds = (min: number) => ({ ...whole(min, 7 * 24 * 3600), placeholder: 'SECONDS' });
const megabytes = (max: number) => ({
  ...real(z.number().gt(0).max(max), `above 0 and at most ${max}`),
  placeholder: 'MB',
});
const secret = (placeholder: string) => ({ ...text(placeholder), secret: true });

/** What a target worker holds at once. */
export const BATCH_OPTIONS = {
  maxBatch: option(whole(1, MAX_BATCH), 'How many sequences a target worker runs at once; the rest wait', 16),
  kvCacheMb: option(megabytes(1e7), "The cap on a target worker's KV memory; a quarter of the machine's if not given"),
  prefixCache: option(
    whole(0, 4096),
    'How many ended sequences stay cached for their prefixes; as --max-batch if not given, and 0 for no reuse',
  ),
};

/** What a target worker lets edge clients download. */
export const EDGE_DRAFTER_OPTIONS = {
  edgeDraft: option(
    listOf(text('DRAFTER')),
    "The drafters that edge clients may download: none, auto, or as --draft names them; self lets out all the target's weights",
    ['auto'],
  ),
};

export const CLUSTER_CREDENTIALS = {
  clusterSecret: option(secret('SECRET'), 'What workers and shards ask of whoever calls them'),
  clusterCert: option(text('FILE'), "This process's certificate, for mutual TLS with workers"),
  clusterKey: option(text('FILE'), 'Its key'),
  clusterCa: option(text('FILE'), "The authority that signs the cluster's certificates"),
};

/** What every long-running role has. */
export const ROLE_OPTIONS = {
  host: option(text('HOST'), 'The address to listen on', '127.0.0.1'),
  allowAnonymous: option(toggle, 'Listen beyond loopback although callers need no key, secret or certificate', false),
  redis: option(
    {
      ...secret('URL'),
      schema: z.url({ protocol: /^rediss?$/, hostname: /./ }),
      expected: 'a redis:// or rediss:// URL',
    },
    'The Redis through which a cluster is joined',
  ),
  cluster: option(
    { ...text('NAME'), schema: z.string().regex(/^[\w.-]{1,64}$/), expected: 'at most 64 letters, digits and _.-' },
    'The cluster, and the prefix of its keys in Redis; one for each model',
    'outrider',
  ),
  ...CLUSTER_CREDENTIALS,
  startupTimeout: option(seconds(1), 'How long to wait at start-up for Redis and for shards; 5 and 10 if not given'),
  drainSeconds: option(seconds(0), 'How long running requests get after SIGTERM', 20),
  logLevel: option(oneOf(LOG_LEVELS), 'What to log; warn leaves out the line for each request', 'info'),
};

/** A coordinator's public side. */
export const API_OPTIONS = {
  port: option(port, 'The HTTP port; 0 takes any free one. If not given, 8000, or a free one if that is taken'),
  grpcPort: option(port, 'The gRPC port; 0 takes any free one', 50051),
  apiKey: option(repeated(secret('KEY')), 'A key that callers must give; may be repeated', []),
  apiKeyFile: option(text('FILE'), 'More keys, one a line'),
  tlsCert: option(text('FILE'), 'The certificate chain for HTTP and gRPC'),
  tlsKey: option(text('FILE'), 'Its key'),
  servedModelName: option(text('NAME'), "The model's name in the API; as --model if not given"),
  chatTemplate: option(text('FILE'), "A Jinja chat template, in place of the model's own"),
  parseControlTokens: option(
    toggle,
    "Turn a control token's name in a chat message, such as <|im_end|>, into that token; it stays text if not given",
    false,
  ),
  accept: option(
    oneOf(RULE_NAMES.filter((name) => !RULES[name].lossy)),
    'The acceptance rule of a request that names none; a lossy one must be asked for',
    'exact',
  ),
  allowLossy: option(
    { ...listOf(oneOf(LOSSY)), expected: `any of ${LOSSY.join(', ')}, with spaces between them` },
    'The lossy rules that a request may ask for; relaxed is for beam search',
    [],
  ),
  catalogue: option(
    repeated(text('FILE')),
    "Items for beam search, one a line, under the file's name less its extension; may be repeated",
    [],
  ),
  maxBodyMb: option(megabytes(512), 'The largest request', 4.2),
  storeMb: option(
    megabytes(1e5),
    'The memory for stored requests, without Redis; each of several keys may fill a quarter',
    256,
  ),
  maxQueue: option(whole(0, 1e6), 'How many requests may wait', 1024),
  rateLimit: option(whole(1), 'Requests a minute for each key; no limit if not given'),
  resumeTtl: option(seconds(1), 'How long a request is kept after it ends or its client leaves', 300),
  resultTtl: option(seconds(1), 'How long a detached request is kept after it ends', 86400),
  outageTimeout: option(seconds(1), 'How long a client is kept waiting with no target worker, or no Redis', 60),
  keepaliveSeconds: option(
    { ...real(z.number().min(0.01).max(3600), 'from 0.01 to 3600'), placeholder: 'SECONDS' },
    'How often an HTTP stream gets a comment, so that proxies keep it open',
    15,
  ),
  sendTimeout: option(seconds(1), 'How long a client may leave its answer unread before it is disconnected', 60),
  logPrompts: option(toggle, 'Put prompts in the log', false),
};

export type BatchOptions = Values<typeof BATCH_OPTIONS>;
export type RoleOptions = Values<typeof ROLE_OPTIONS>;
export type ApiOptions = Values<typeof API_OPTIONS>;
