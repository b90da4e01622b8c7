// Where a model runs, as `--device` names it. This loads no runtime.

export const PROVIDERS = ['cpu', 'webgpu', 'cuda', 'tensorrt', 'dml', 'coreml', 'qnn'] as const;
export type Provider = (typeof PROVIDERS)[number];
/** Those that may have several GPUs, each with an index. */
export const NUMBERED: readonly Provider[] = ['cuda', 'tensorrt', 'dml'];

const CORES = String.raw`\d{1,4}(-\d{1,4})?`;
export const DEVICE_PATTERN = new RegExp(
  String.raw`^(cpu(:${CORES}(,${CORES})*)?|(${NUMBERED.join('|')})(:\d{1,2})?|webgpu|coreml|qnn)$`,
);

export interface Device {
  readonly name: string;
  readonly provider: Provider;
  /** Which of the machine's GPUs. */
  readonly index: number;
  /** Those that a process on the CPU is pinned to, if it is. */
  readonly cores?: readonly number[] | undefined;
  /** Whether passes are padded to a few fixed shapes, each with a graph of its own. */
  readonly buckets: boolean;
}

function coresOf(list: string): number[] {
  const ranges = list.split(',').map((range) => range.split('-').map(Number));
  const cores = ranges.flatMap(([from, to = from]) =>
    Array.from({ length: Math.abs(to! - from!) + 1 }, (_, at) => Math.min(from!, to!) + at),
  );
  return [...new Set(cores)];
}

/** The name must match DEVICE_PATTERN. The NPUs always get buckets. */
export function parseDevice(name: string, buckets = false): Device {
  const [provider, detail] = name.split(':') as [Provider, string | undefined];
  return {
    name,
    provider,
    index: provider === 'cpu' ? 0 : Number(detail ?? 0),
    cores: provider === 'cpu' && detail ? coresOf(detail) : undefined,
    buckets: buckets || provider === 'coreml' || provider === 'qnn',
  };
}

export const CPU = parseDevice('cpu');

/** Whether it takes the graph of standard operators, in place of the CPU's own. */
export function isPortable({ provider, buckets }: Device): boolean {
  return provider !== 'cpu' || buckets;
}

/** ONNX Runtime's Node.js binding has tensors in the memory of no other device. */
export function keepsCache({ provider, buckets }: Device): boolean {
  return provider === 'webgpu' && !buckets;
}

/** A group's shards take consecutive GPUs. */
export function deviceOfShard(device: Device, rank: number): Device {
  const numbered = NUMBERED.includes(device.provider);
  return numbered ? parseDevice(`${device.provider}:${device.index + rank}`, device.buckets) : device;
}

/** Whether two workers on one machine would take time from each other. */
export function compete(a: Device, b: Device): boolean {
  if (a.provider !== b.provider || a.index !== b.index) return false;
  return !a.cores || !b.cores || a.cores.some((core) => b.cores!.includes(core));
}
