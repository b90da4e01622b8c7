// Turns TLS identities and the cluster secret into gRPC's credentials and metadata.
import * as grpc from '@grpc/grpc-js';
import { OutriderError } from '../../errors.js';
import { bearerToken, type ClusterCredentials, fingerprintOf, type TlsIdentity } from '../network/credentials.js';
import { INTERNAL_TRANSPORT } from './protos.js';

/** With `ca`, every client must show a certificate that it signed. */
export function serverCredentials(tls: (TlsIdentity & { ca?: string }) | undefined): grpc.ServerCredentials {
  if (!tls) return grpc.ServerCredentials.createInsecure();
  const pair = { private_key: Buffer.from(tls.key), cert_chain: Buffer.from(tls.cert) };
  return grpc.ServerCredentials.createSsl(tls.ca ? Buffer.from(tls.ca) : null, [pair], tls.ca !== undefined);
}

/**
 * Returns the credentials and options with which to dial a worker. Workers' addresses come and go, so a worker's
 * certificate must be signed by the cluster's CA, but its name is not checked.
 */
export function dialArguments({ tls }: ClusterCredentials): [grpc.ChannelCredentials, grpc.ChannelOptions] {
  // A pooled connection would bring the backoff of an earlier failure with it.
  const options = { ...INTERNAL_TRANSPORT, 'grpc.use_local_subchannel_pool': 1 };
  if (!tls) return [grpc.credentials.createInsecure(), options];
  const [ca, key, cert] = [tls.ca, tls.key, tls.cert].map((text) => Buffer.from(text));
  return [
    grpc.credentials.createSsl(ca, key, cert, { checkServerIdentity: () => undefined }),
    { ...options, 'grpc.ssl_target_name_override': 'outrider' },
  ];
}

export function metadataOf(secret: string | undefined, more: Readonly<Record<string, string>> = {}): grpc.Metadata {
  const metadata = new grpc.Metadata();
  if (secret !== undefined) metadata.set('authorization', `Bearer ${secret}`);
  for (const [name, value] of Object.entries(more)) metadata.set(name, value);
  return metadata;
}

/** Returns a check that throws unless a call's metadata has the cluster secret, if the cluster has one. */
export function secretGuard({ secret }: ClusterCredentials): (metadata: grpc.Metadata) => void {
  return (metadata) => {
    const given = bearerToken(metadata.get('authorization')[0]) ?? '';
    if (secret !== undefined && fingerprintOf(given) !== fingerprintOf(secret))
      throw new OutriderError('UNAUTHENTICATED', 'the cluster secret is missing or wrong');
  };
}
