// A model's latency profile, cached beside its weights. Importing this file loads no engine.
import { z } from 'zod';
import type { LatencyProfile } from '../decoding/latency-model.js';
import { MOVE_CACHE } from '../model/disk.js';
import { readJson, writeAtomically } from '../model/files.js';
import { hasBrokenSeal, seal } from '../model/sealed-json.js';

const PROFILE_VERSION = 1;

const CURVE = z.array(z.tuple([z.int().min(1), z.number().min(0)])).min(2);
const STORED_PROFILE = z.object({
  version: z.literal(PROFILE_VERSION),
  profile: z.object({ passMs: CURVE, contextMs: CURVE, prefillRowMs: z.number().min(0) }),
});

/** Returns undefined if the file is missing, damaged or of another version. */
export function readProfile(file: string): LatencyProfile | undefined {
  try {
    const stored = readJson(file);
    return stored && !hasBrokenSeal(stored) ? STORED_PROFILE.safeParse(stored).data?.profile : undefined;
  } catch {
    return undefined;
  }
}

/** Stores a profile. `engine` says what was timed, and is not read back. */
export function writeProfile(file: string, engine: string, profile: LatencyProfile): void {
  writeAtomically(file, JSON.stringify(seal({ version: PROFILE_VERSION, engine, profile })), MOVE_CACHE);
}
