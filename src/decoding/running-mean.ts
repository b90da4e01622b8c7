const HALF_LIFE_MS = 20_000;

/**
 * An exponential moving average that drifts back to its prior while nothing is observed. Without the
 * drift, one bad spell could switch a drafter off for good, since an idle drafter is not measured.
 */
export class RunningMean {
  private mean: number;
  private observedAt: number;

  constructor(
    private readonly prior: number,
    private readonly rate: number,
    private readonly now: () => number = () => performance.now(),
  ) {
    this.mean = prior;
    this.observedAt = now();
  }

  get value(): number {
    return this.prior + (this.mean - this.prior) * 2 ** ((this.observedAt - this.now()) / HALF_LIFE_MS);
  }

  observe(value: number): void {
    const current = this.value;
    this.mean = current + this.rate * (value - current);
    this.observedAt = this.now();
  }
}
