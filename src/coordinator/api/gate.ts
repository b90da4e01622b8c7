import { failureOf, OutriderError } from '../../errors.js';
import { bearerToken, fingerprintOf } from '../../services/network/credentials.js';
import type { Log } from '../../services/telemetry/log.js';
import { carrierOf, endSpan, startSpan } from '../../services/telemetry/tracing.js';
import type { Metrics } from '../metrics.js';
import type { Caller } from '../requests/coordinator.js';

type Headers = { readonly authorization?: unknown; readonly 'x-api-key'?: unknown };

/** Every HTTP and gRPC call passes through the gate, which checks its API key, traces it, and counts it if it fails. */
export class ApiGate {
  private readonly owners: ReadonlySet<string>;
  /** The owner of each request whose key has been accepted. An HTTP request is asked about at several stages. */
  private readonly accepted = new WeakMap<Headers, string>();

  /** With no keys, anyone may call. */
  constructor(
    keys: readonly string[],
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {
    this.owners = new Set(keys.map(fingerprintOf));
  }

  /**
   * Returns the call's owner: the fingerprint of its API key, or '' if the server has no keys. Throws if the key is
   * missing or wrong.
   */
  ownerOf(headers: Headers): string {
    if (this.owners.size === 0) return '';
    const known = this.accepted.get(headers);
    if (known) return known;
    // Anthropic's clients send the key in a header of their own.
    const own = headers['x-api-key'];
    const key = bearerToken(headers.authorization) ?? (typeof own === 'string' ? own : undefined);
    const owner = key && fingerprintOf(key);
    if (owner && this.owners.has(owner)) {
      this.accepted.set(headers, owner);
      return owner;
    }
    const message =
      key === undefined ? 'the server needs an API key, as "Authorization: Bearer KEY"' : 'the API key is wrong';
    throw new OutriderError('UNAUTHENTICATED', message, { reason: 'invalid_api_key' });
  }

  /** Checks the key, and then runs `call` inside a trace span of this name. */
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

  /** Counts and logs a call that failed. A refusal's message may quote the request, so only its code is logged. */
  record(name: string, error: unknown): void {
    const { code, message } = failureOf(error);
    if (code === 'CANCELLED') return;
    this.metrics.refused(code);
    if (code === 'INTERNAL') this.log.warn(`${name} failed: ${message}`);
    else this.log.event?.('call refused', { call: name, code });
  }
}
