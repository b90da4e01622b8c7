// The request that the cluster tests disturb. Whatever happens to a process, its client must get the undisturbed tokens.
import { expect } from 'vitest';
import { disturbed } from '../../support/cluster.js';

export const REQUEST = { prompt: 'the', seed: 1, maxTokens: 60, ignoreEos: true };

/** Returns the tokens that plain decoding gives for the request. */
export async function plainTokens(client, maxTokens = REQUEST.maxTokens) {
  return (await client.generate({ ...REQUEST, maxTokens, drafter: 'none' })).tokens;
}

/** Streams the request, calls `disturb` part way as `disturbed` does, and expects plain decoding's tokens. */
export async function expectUndisturbed(client, disturb, maxTokens = REQUEST.maxTokens) {
  const expected = await plainTokens(client, maxTokens);
  const { tokens } = await disturbed(client.stream({ ...REQUEST, maxTokens }), disturb);
  expect(tokens).toEqual(expected);
}
