import type { CalibrationSpec } from '../../model/arc/calibration-file.js';
import type { ModelSource } from '../../model/checkpoint/layout.js';
import type { ExitSpec } from '../../model/exit/exit-design.js';
import type { Precision } from '../../model/settings.js';

/** A trained drafter, part of which runs in the target. */
export interface SpeculatorSpec {
  readonly source: ModelSource;
  readonly precision: Precision;
}

/** What to load beside a model for the methods that need something of their own. */
export interface AddOnSpec {
  /** The speculators that the model makes features for. */
  readonly speculators?: readonly SpeculatorSpec[];
  /** Mirror-SD's early exit. */
  readonly exit?: ExitSpec | undefined;
  /** ARC-Decode's calibration. */
  readonly calibration?: CalibrationSpec | undefined;
}
