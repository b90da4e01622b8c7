import type { BeamSearch } from '../../services/grpc/messages.js';

/** A beam search's settings as the request store holds them. At most one of `items` and `catalogue` is set. */
export interface StoredSearch extends Omit<BeamSearch, 'catalogue'> {
  /** The request's own catalogue, packed, in base64. */
  readonly items?: string | undefined;
  /** The key of one of the server's catalogues, in the CatalogueStore. */
  readonly catalogue?: string | undefined;
}
