import type { Sampling } from '../decoding/sampler.js';
import { OutriderError } from '../errors.js';
import type { Sequence } from './grpc/messages.js';

export type CheckedSequence = Sequence & { readonly sampling: Sampling };

/** Refuses a sequence from the wire that a worker could not run. */
export function checkSequence(sequence: Sequence | null): CheckedSequence {
  if (!sequence?.sampling) throw new OutriderError('INVALID_ARGUMENT', 'the sequence and its sampling must be set');
  const { tokens, promptLength, maxLength, sampling } = sequence;
  if (promptLength < 1 || promptLength > tokens.length || tokens.length >= maxLength) {
    const lengths = `prompt_length ${promptLength}, ${tokens.length} tokens, max_length ${maxLength}`;
    throw new OutriderError('INVALID_ARGUMENT', `the sequence needs a prompt and room to grow, but has ${lengths}`);
  }
  return { ...sequence, sampling };
}
