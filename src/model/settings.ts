// The settings that loading a model takes: the hub, the reporter of progress, the precision and the engine.
export interface HubSettings {
  readonly endpoint: string;
  /** The standard Hugging Face cache. */
  readonly cacheDir: string;
  /** Outrider's own cache, which gets the views of GGUF files and of adapted models. */
  readonly ownCacheDir: string;
  readonly token?: string | undefined;
  readonly offline: boolean;
  /** How long the hub may stay silent during a download. */
  readonly timeoutMs: number;
  /** How long the hub may take to describe a file. */
  readonly metadataTimeoutMs: number;
  /** Whether a snapshot's files are links to its blobs. Otherwise they are the files themselves. */
  readonly usesSymlinks: boolean;
  readonly showsProgress: boolean;
  /** Waits before another try. A test gives one that does not sleep. */
  readonly sleep?: (ms: number) => Promise<void>;
  /** Whether the environment names a proxy. */
  readonly proxied: boolean;
}

/** Tells the user about slow work. */
export interface Reporter {
  info(message: string): void;
  /** Reports a warning. If a reporter lacks this method, warnings go to `info`. */
  warn?(message: string): void;
  /** Called repeatedly; the last call for a label has `bytes` equal to `total`. */
  progress(label: string, bytes: number, total: number): void;
}

export const SILENT: Reporter = { info() {}, progress() {} };

export const PRECISIONS = ['f32', 'f16', 'q8', 'q4'] as const;
/** The precisions that a user may ask for. */
export type ChosenPrecision = (typeof PRECISIONS)[number];
/** `gguf` stands for a quantised GGUF file's own numbers. Such a model has no other precision on the native engine. */
export type Precision = ChosenPrecision | 'gguf';

export function isQuantised(precision: Precision): precision is 'q8' | 'q4' | 'gguf' {
  return precision !== 'f32' && precision !== 'f16';
}

/** What runs a model's passes: our own CPU kernels, or ONNX Runtime. */
export const ENGINES = ['native', 'onnx'] as const;
export type EngineName = (typeof ENGINES)[number];
