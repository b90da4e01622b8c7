/**
 * ONNX Runtime's own builds gather usage events for Microsoft unless this variable is set when they load. A worker
 * thread's `process.env` is only a copy, so a main thread must call this before it starts one.
 */
export function disableRuntimeTelemetry(): void {
  process.env.ORT_DISABLE_TELEMETRY = '1';
}
