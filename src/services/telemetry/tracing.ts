// Spans name their parents outright, in W3C's text form, since a request's trace passes through the store and gRPC.
import {
  type Attributes,
  defaultTextMapGetter,
  defaultTextMapSetter,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api';
import type { Failure } from '../../errors.js';

/** A span's W3C headers, `traceparent` and `tracestate`. It is empty while tracing is off. */
export type TraceCarrier = Readonly<Record<string, string>>;

export interface SpanSettings {
  /** The HTTP headers, gRPC metadata or TraceCarrier that names the parent span. */
  readonly parent: object;
  readonly attributes?: Attributes;
  readonly kind?: keyof typeof SpanKind;
  /** When the span began, in milliseconds since 1970. The default is now. */
  readonly startTime?: number;
}

export type { Span };

export function startSpan(name: string, { parent, kind = 'INTERNAL', ...rest }: SpanSettings): Span {
  const context = propagation.extract(ROOT_CONTEXT, parent, defaultTextMapGetter);
  return trace.getTracer('outrider').startSpan(name, { ...rest, kind: SpanKind[kind] }, context);
}

/** Only a failure's code is recorded: its message may quote the request. */
export function endSpan(span: Span, failure?: Failure): void {
  if (failure) span.setAttribute('error.type', failure.code);
  if (failure && failure.code !== 'CANCELLED') span.setStatus({ code: SpanStatusCode.ERROR });
  span.end();
}

export function carrierOf(span: Span): TraceCarrier {
  const carrier = {};
  propagation.inject(trace.setSpan(ROOT_CONTEXT, span), carrier, defaultTextMapSetter);
  return carrier;
}

/** Exports spans if OpenTelemetry's variables name a collector. The result sends the last ones, and never rejects. */
export async function startTracing(role: string): Promise<() => Promise<void>> {
  const { env } = process;
  const wanted = env.OTEL_EXPORTER_OTLP_ENDPOINT || env.OTEL_EXPORTER_OTLP_TRACES_ENDPOINT;
  if (!wanted || env.OTEL_SDK_DISABLED === 'true' || env.OTEL_TRACES_EXPORTER === 'none') return async () => {};
  return (await import('./trace-export.js')).exportTraces(role);
}
