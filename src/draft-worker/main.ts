import { runChildWorker } from '../services/worker.js';
import { DRAFT_WORKER } from './program.js';

runChildWorker(DRAFT_WORKER);
