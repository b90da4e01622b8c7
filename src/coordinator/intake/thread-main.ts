// The entry point of an intake thread. It builds its own tokenizer, and prepares one request at a time.
import { parentPort, workerData } from 'node:worker_threads';
import { failureOf, OutriderError } from '../../errors.js';
import { Tokenizer } from '../../model/text/tokenizer.js';
import type { ThreadJob, ThreadReply, ThreadSettings } from './intake-thread.js';
import { parseRaw, prepare } from './prepare.js';

const { source, settings } = workerData as ThreadSettings;
const tokenizer = new Tokenizer(source, settings);

async function answer({ raw, offering }: ThreadJob): Promise<ThreadReply> {
  try {
    return { prepared: await prepare(parseRaw(raw, offering.name), raw, { ...offering, tokenizer }) };
  } catch (error) {
    return { failure: failureOf(error), details: error instanceof OutriderError ? error.details : {} };
  }
}

parentPort!.on('message', async (job: ThreadJob) => parentPort!.postMessage(await answer(job)));
