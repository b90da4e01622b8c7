import type { BeamSearch } from '../../services/grpc/messages.js';

export interface StoredSearch extends Omit<BeamSearch, 'catalogue'> {
  /** The request's own catalogue, packed, in base64. */
  readonly items?: string | undefined;
  /** Or the key of one of the server's. */
  readonly catalogue?: string | undefined;
}
