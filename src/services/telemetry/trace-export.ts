import { propagation, trace } from '@opentelemetry/api';
import { W3CTraceContextPropagator } from '@opentelemetry/core';
import { defaultResource, detectResources, envDetector, resourceFromAttributes } from '@opentelemetry/resources';
import { BasicTracerProvider, BatchSpanProcessor, type SpanExporter } from '@opentelemetry/sdk-trace-base';
import { endsWithin } from '../../concurrency/async.js';
import { invalid } from '../../errors.js';

const EXPORTERS = new Map<string, () => Promise<{ OTLPTraceExporter: new () => SpanExporter }>>([
  ['http/protobuf', () => import('@opentelemetry/exporter-trace-otlp-proto')],
  ['http/json', () => import('@opentelemetry/exporter-trace-otlp-http')],
  ['grpc', () => import('@opentelemetry/exporter-trace-otlp-grpc')],
]);
/** How long the last spans may take to send. A collector that is down must not hold up a stop. */
const FLUSH_MS = 1500;

/** Starts exporting spans over OTLP, and returns a function that sends the last ones. */
export async function exportTraces(role: string): Promise<() => Promise<void>> {
  const { env } = process;
  const protocol = env.OTEL_EXPORTER_OTLP_TRACES_PROTOCOL || env.OTEL_EXPORTER_OTLP_PROTOCOL || 'http/protobuf';
  const exporter = await EXPORTERS.get(protocol)?.();
  if (!exporter)
    throw invalid(`OTEL_EXPORTER_OTLP_PROTOCOL must be one of ${[...EXPORTERS.keys()].join(', ')}, not ${protocol}`);
  const provider = new BasicTracerProvider({
    resource: defaultResource()
      .merge(resourceFromAttributes({ 'service.name': `outrider-${role}`, 'process.pid': process.pid }))
      .merge(detectResources({ detectors: [envDetector] })),
    spanProcessors: [new BatchSpanProcessor(new exporter.OTLPTraceExporter())],
  });
  trace.setGlobalTracerProvider(provider);
  propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  return async () => void (await endsWithin(provider.forceFlush(), FLUSH_MS).catch(() => {}));
}
