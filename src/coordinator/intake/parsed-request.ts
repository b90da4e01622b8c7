import type { Json } from '../../model/files.js';
import type { EchoMode } from '../../requests/echo.js';
import type { GenerateRequest, RecommendRequest } from '../../services/grpc/messages.js';
import type { RequestKind } from '../state/stored-request.js';

/** What a call to either API asks for, before it has been checked against the model. */
export interface ParsedRequest {
  readonly kind: RequestKind;
  /** One request for each prompt. They are alike in everything but the prompt. */
  readonly prompts: readonly GenerateRequest[];
  /** Whether the request runs in the background, even with no client reading it. */
  readonly detached?: boolean;
  /** Whether its answer is to show every round. */
  readonly inspect?: boolean;
  /** Set if each completion is to start with its prompt. */
  readonly echo?: EchoMode | undefined;
  /** Whether an HTTP answer is to be a stream of events. */
  readonly stream?: boolean;
  /** Whether a streamed HTTP answer ends with a chunk that reports the usage. */
  readonly includeUsage?: boolean;
  /** The settings that an answer of the Responses API repeats. */
  readonly repeatedSettings?: Json;
  /** The settings of a beam search, if the request is one. */
  readonly search?: RecommendRequest | undefined;
  /** The names of the fields that were ignored because we do not know them. */
  readonly unknownFields?: readonly string[];
}
