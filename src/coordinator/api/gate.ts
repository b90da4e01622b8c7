import { failureOf, OutriderError } from '../../errors.js';
import { bearerToken, fingerprintOf } from '../../services/network/credentials.js';
import type { Log } from '../../services/telemetry/log.js';
import { carrierOf, endSpan, startSpan } from '../../services/telemetry/tracing.js';
import type { Metrics } from '../metrics.js';
import type { Caller } from '../requests/coordinator.js';

type Headers = { readonly authorization?: unknown };

/** What every call to either API passes through: its key is checked, and it is traced, and counted if it fails. */
export class ApiGate {
  private readonly owners: ReadonlySet<string>;

  /** With no keys, anyone may call. */
  constructor(
    keys: readonly string[],
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {
    this.owners = new Set(keys.map(fingerprintOf));
  }

  /** The fingerprint of the caller's key. */
  ownerOf({ authorization }: Headers): string {
    if (this.owners.size === 0) return '';
    const key = bearerToken(authorization);
    if (key !== undefined && this.owners.has(fingerprintOf(key))) return fingerprintOf(key);
    const message =
      key === undefined ? 'the server needs an API key, as "Authorization: Bearer KEY"' : 'the API key is wrong';
    throw new OutriderError('UNAUTHENTICATED', message, { reason: 'invalid_api_key' });
  }

  async pass<T>(name: string, headers: Headers, call: (caller: Caller) => Promise<T>): Promise<T> {
    const owner = this.ownerOf(headers);
    const span = startSpan(name, { parent: headers, kind: 'SERVER' });
    try {
      const result = await call({ owner, trace: carrierOf(span) });
      span.end();
      return result;
    } catch (error) {
      endSpan(span, failureOf(error));
      throw error;
    }
  }

  /** A refusal's message may quote the request, so only its code is logged. */
  record(name: string, error: unknown): void {
    const { code, message } = failureOf(error);
    if (code === 'CANCELLED') return;
    this.metrics.refused(code);
    if (code === 'INTERNAL') this.log.warn(`${name} failed: ${message}`);
    else this.log.event?.('call refused', { call: name, code });
  }
}
