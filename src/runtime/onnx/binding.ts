// The only importer of ONNX Runtime. It uses the package's native binding, not the wrapper around it, because a pass
// feeds only the inputs of the sequences that it has, and the wrapper insists on every input. That is why package.json
// pins the exact version. The runtime must be loaded in one thread of a process only.
//
// On Linux x86-64, and only there, the package's install script fetches CUDA libraries from NuGet, and fails if it
// cannot. So it is an optional dependency, which npm then leaves out, and the build keeps a copy of that platform's
// binding.
import { createRequire } from 'node:module';
import { isMainThread } from 'node:worker_threads';
import type { binding } from 'onnxruntime-node/dist/binding.js';
import { OutriderError } from '../../errors.js';
import { disableRuntimeTelemetry } from './privacy.js';

export type { Binding } from 'onnxruntime-node/dist/binding.js';

/** ONNX Runtime's log level. Its errors reach us as exceptions, so they need not be printed too. */
const LOG_ONLY_FATAL = 4;

const require = createRequire(import.meta.url);
let loaded: typeof binding | undefined;

function bindingFile(): string {
  const platform = `${process.platform}/${process.arch}`;
  try {
    return require.resolve(`onnxruntime-node/bin/napi-v6/${platform}/onnxruntime_binding.node`);
  } catch {
    if (platform === 'linux/x64') return '../../onnxruntime/onnxruntime_binding.node';
    const cause = `onnxruntime-node is not installed, or has no build for ${platform}`;
    throw new OutriderError('FAILED_PRECONDITION', `${cause}; install Outrider with its optional dependencies`);
  }
}

export function loadBinding(): typeof binding {
  if (!loaded) {
    disableRuntimeTelemetry();
    loaded = require(bindingFile()) as typeof binding;
    loaded.initOrtOnce(LOG_ONLY_FATAL, require('onnxruntime-common').Tensor, isMainThread);
  }
  return loaded;
}
