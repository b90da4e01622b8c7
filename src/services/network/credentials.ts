// Keys, secrets and certificates, read and checked before anything starts. No error here quotes one.
import { createHash, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { invalid, messageOf } from '../../errors.js';
import { readUserFile } from '../../model/files.js';
import type { Values } from '../../options/option.js';
import type { CLUSTER_CREDENTIALS } from '../../options/service.js';

/** A certificate and its private key, as PEM texts. */
export interface TlsIdentity {
  readonly cert: string;
  readonly key: string;
}

/** How a cluster's processes authenticate each other: by a shared secret, by mutual TLS, by both or by neither. */
export interface ClusterCredentials {
  readonly secret?: string | undefined;
  readonly tls?: (TlsIdentity & { readonly ca: string }) | undefined;
}

/** Returns the secret if it can be sent in a header. `label` names it in the error. */
export function checkSecret(secret: string, label: string): string {
  if (!/^[!-~]+$/.test(secret)) throw invalid(`${label} must be printable ASCII with no spaces`);
  return secret;
}

/** Hashes a secret. The time that comparing two fingerprints takes says nothing about how nearly a guess is right. */
export function fingerprintOf(secret: string): string {
  return createHash('sha256').update(secret).digest('hex');
}

export function bearerToken(authorization: unknown): string | undefined {
  return typeof authorization === 'string' ? /^Bearer +(\S+) *$/i.exec(authorization)?.[1] : undefined;
}

export function readCertificates(file: string): string {
  const text = readUserFile(file);
  try {
    new X509Certificate(text);
  } catch {
    throw invalid(`${file} holds no certificate in PEM form`);
  }
  return text;
}

export function readIdentity(certFile: string, keyFile: string): TlsIdentity {
  const identity = { cert: readCertificates(certFile), key: readUserFile(keyFile) };
  try {
    createSecureContext(identity);
  } catch (error) {
    throw invalid(`${keyFile} is not the unencrypted PEM key of ${certFile} (${messageOf(error)})`);
  }
  return identity;
}

export function clusterCredentials({
  clusterSecret,
  clusterCert,
  clusterKey,
  clusterCa,
}: Values<typeof CLUSTER_CREDENTIALS>): ClusterCredentials {
  const secret = clusterSecret && checkSecret(clusterSecret, '--cluster-secret');
  if (!clusterCert && !clusterKey && !clusterCa) return { secret };
  if (!clusterCert || !clusterKey || !clusterCa)
    throw invalid('--cluster-cert, --cluster-key and --cluster-ca go together');
  return { secret, tls: { ...readIdentity(clusterCert, clusterKey), ca: readCertificates(clusterCa) } };
}

export function isGuarded({ secret, tls }: ClusterCredentials): boolean {
  return secret !== undefined || tls !== undefined;
}

/** Shortens a key's fingerprint to a tag, which is still enough to tell it from the server's other keys. */
export const ownerTag = (owner: string): string => owner.slice(0, 12);
