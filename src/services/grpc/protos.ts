import { fileURLToPath } from 'node:url';
import { type ChannelOptions, loadPackageDefinition } from '@grpc/grpc-js';
import { loadSync, type PackageDefinition } from '@grpc/proto-loader';
import type { ProtoGrpcType as Channel } from '../../proto/channel.js';
import type { ProtoGrpcType as Edge } from '../../proto/edge.js';
import type { ProtoGrpcType as Generate } from '../../proto/generate.js';
import type { ProtoGrpcType as Worker } from '../../proto/worker.js';

/** Loads the .proto files. `longs` is what 64-bit fields are decoded as. */
export const loadDefinitions = (longs: NumberConstructor | StringConstructor): PackageDefinition =>
  loadSync(
    ['generate', 'channel', 'worker', 'edge'].map((name) => `outrider/v1/${name}.proto`),
    {
      includeDirs: [fileURLToPath(new URL('../../../proto', import.meta.url))],
      longs,
      enums: String,
      defaults: true,
      oneofs: true,
    },
  );

/** The options must match those with which scripts/setup.mjs generates the types. */
export const definitions = loadDefinitions(Number);

/** Each service's client class, which also holds its definition. */
export const v1 = (loadPackageDefinition(definitions) as unknown as Generate & Channel & Worker & Edge).outrider.v1;

/** The options of every channel and server. Both ends ping, so a frozen peer is noticed within seconds. */
export const TRANSPORT: ChannelOptions = {
  'grpc.keepalive_time_ms': 5000,
  'grpc.keepalive_timeout_ms': 5000,
  'grpc.enable_channelz': 0,
  'grpc.enable_retries': 0,
};

/** The options of a channel between our own processes, which ignores any proxy that the environment names. */
export const INTERNAL_TRANSPORT: ChannelOptions = { ...TRANSPORT, 'grpc.enable_http_proxy': 0 };

/** The header that gives a response's request id. */
export const REQUEST_ID_HEADER = 'x-request-id';
/** The header of a streamed response that says whether the request outlives its coordinator. */
export const DURABLE_HEADER = 'outrider-durable';
/**
 * A trailer that marks a stream's failure as final. It is left out if another coordinator could resume the stream now.
 */
export const FINAL_HEADER = 'outrider-final';
