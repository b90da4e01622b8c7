// JSON in the cache carries a checksum of its own fields, so that damage which leaves it valid JSON is noticed too.
import { digest, type Json } from './files.js';

/** Returns the fields with their checksum as one more. */
export function seal<Fields extends object>(fields: Fields): Fields & { checksum: string } {
  return { ...fields, checksum: digest(JSON.stringify(fields)) };
}

/** Whether the fields have changed since they were sealed. The first release sealed nothing, and its files pass. */
export function hasBrokenSeal({ checksum, ...fields }: Json): boolean {
  try {
    return checksum !== undefined && checksum !== seal(fields).checksum;
  } catch {
    // Nothing that we write is nested too deeply to serialise, so these fields are damaged.
    return true;
  }
}
