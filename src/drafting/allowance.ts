// Bounds what speculation can lose. Even an empty proposal costs a round trip, and a forecast can be wrong,
// so rounds are paid for from an account, in units of plain tokens. Each token adds a little. When the
// account is empty the drafter rests, and the target decodes at full speed, until it has refilled.

/** The long-run loss that is tolerated, as a share of plain decoding's time. */
const TOLERATED_LOSS = 0.015;
/** Old gains do not excuse new losses beyond this. */
const MAX_BALANCE = 8;
/** A debt beyond this is more likely a stall of the machine than a bad drafter, and is forgiven. */
const MAX_DEBT = 1;
const MIN_REST = 8;

export class Allowance {
  private balance = MAX_BALANCE;

  /** `tokens` were committed, in `gain` tokens' time less than plain decoding would have taken. */
  settle(tokens: number, gain: number): void {
    this.balance = Math.max(-MAX_DEBT, Math.min(MAX_BALANCE, this.balance + gain + tokens * TOLERATED_LOSS));
  }

  /** How many tokens to rest for; 0 to draft. */
  get rest(): number {
    return this.balance >= 0 ? 0 : Math.max(MIN_REST, Math.ceil(-this.balance / TOLERATED_LOSS));
  }
}
