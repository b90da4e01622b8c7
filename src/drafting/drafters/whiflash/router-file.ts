// A WhiFlash router, as JSON: its two drafters, both thresholds and the regressor.
import { z } from 'zod';
import { readVersioned, type StoredFormat, writeVersioned } from '../../../model/versioned-json.js';

export const ROUTER_FORMAT: StoredFormat = {
  name: 'outrider-router',
  version: 1,
  noun: 'router',
  command: 'router build',
};

/** A drafter's name is a shipped kind, or a folder relative to the file. Its identity is a hash of its weights. */
const DRAFTER = z.object({ name: z.string(), identity: z.string() });
const FIELDS = z.object({
  eagle: DRAFTER,
  block: DRAFTER,
  thresholds: z.object({ entropy: z.number(), learned: z.number() }),
  regressor: z.object({ hidden: z.array(z.array(z.number())), output: z.array(z.number()) }),
});

export type StoredRouter = z.infer<typeof FIELDS>;

export const readRouter = (file: string): StoredRouter => readVersioned(file, ROUTER_FORMAT, FIELDS);

/** `record` says how the router was made. It is stored for people to read, and is never read back. */
export function writeRouter(file: string, { regressor, ...router }: StoredRouter, record: object): void {
  const rounded = (weights: readonly number[]) => weights.map((weight) => Number(weight.toFixed(4)));
  const { hidden, output } = regressor;
  writeVersioned(file, ROUTER_FORMAT, {
    record,
    ...router,
    regressor: { hidden: hidden.map(rounded), output: rounded(output) },
  });
}
