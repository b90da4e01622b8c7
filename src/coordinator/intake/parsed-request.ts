import type { GenerateRequest, RecommendRequest } from '../../services/grpc/messages.js';
import type { RequestKind } from '../state/stored-request.js';

/** What a call to either API asks for, before it has been checked against the model. */
export interface ParsedRequest {
  readonly kind: RequestKind;
  /** One for each prompt, alike in all else. */
  readonly prompts: readonly GenerateRequest[];
  /** Whether it runs with nobody reading it. */
  readonly detached?: boolean;
  /** Whether its answer is to show every round. */
  readonly inspect?: boolean;
  /** Whether an HTTP answer is to be a stream of events. */
  readonly stream?: boolean;
  /** Whether that stream ends with the usage. */
  readonly includeUsage?: boolean;
  /** Set for a beam search. */
  readonly search?: RecommendRequest | undefined;
  /** The names of the fields that were ignored because we do not know them. */
  readonly unknownFields?: readonly string[];
}
