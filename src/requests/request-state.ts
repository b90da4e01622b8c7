/** Where a request is in its life, as the store keeps it and clients see it. */
export type RequestState = 'queued' | 'running' | 'paused' | 'completed' | 'cancelled' | 'failed';
