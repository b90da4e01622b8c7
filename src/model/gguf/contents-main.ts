// The thread that reads a GGUF model's headers. It sends back the contents of the view, or why there can be none.
import { parentPort, workerData } from 'node:worker_threads';
import { messageOf, OutriderError } from '../../errors.js';
import { ggufContents } from './contents.js';

ggufContents(workerData.name, workerData.paths).then(
  (contents) => parentPort!.postMessage({ contents }),
  (error) => {
    const isOurs = error instanceof OutriderError;
    const message = isOurs ? error.message : `${workerData.name} is damaged: ${messageOf(error)}`;
    parentPort!.postMessage({ code: isOurs ? error.code : 'DATA_LOSS', message });
  },
);
