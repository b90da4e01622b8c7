// The entry point of an intake thread. It builds its own tokenizer, and prepares one request at a time.
import os from 'node:os';
import { parentPort, workerData } from 'node:worker_threads';
import { failureOf, OutriderError } from '../../errors.js';
import type { ThreadJob, ThreadReply, ThreadSettings } from './intake-thread.js';

/** The thread gives way to the event loop, and to any workers on the same machine. */
const NICENESS = 5;

const { source, settings } = workerData as ThreadSettings;
// Only Linux gives each thread its own priority. The other modules are loaded afterwards, so that loading gives way
// too.
if (process.platform === 'linux') os.setPriority(Math.min(19, os.getPriority() + NICENESS));
const { Tokenizer } = await import('../../model/text/tokenizer.js');
const { startJob } = await import('./intake-job.js');
const tokenizer = new Tokenizer(source, settings);

async function answer({ raw, servedModel }: ThreadJob): Promise<ThreadReply> {
  try {
    return { prepared: await startJob(raw, { ...servedModel, tokenizer }).finish() };
  } catch (error) {
    return { failure: failureOf(error), details: error instanceof OutriderError ? error.details : {} };
  }
}

parentPort!.on('message', async (job: ThreadJob) => parentPort!.postMessage(await answer(job)));
