import { execFileSync } from 'node:child_process';
import path from 'node:path';
import { scratch } from './checkpoints.js';

/** The files of a new authority, and of a certificate for loopback that it has signed. */
export function certificates() {
  const folder = scratch();
  const make = (name, ...more) => {
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', `${name}.key`];
    const args = ['req', '-x509', ...key, '-out', `${name}.pem`, '-days', '2', '-subj', `/CN=${name}`, ...more];
    execFileSync('openssl', args, { cwd: folder, stdio: 'pipe' });
  };
  make('authority');
  const extensions = ['subjectAltName=DNS:localhost,IP:127.0.0.1', 'basicConstraints=CA:FALSE'];
  make('leaf', '-CA', 'authority.pem', '-CAkey', 'authority.key', ...extensions.flatMap((text) => ['-addext', text]));
  const [ca, cert, key] = ['authority.pem', 'leaf.pem', 'leaf.key'].map((name) => path.join(folder, name));
  return { ca, cert, key };
}
