// Bounds what speculation can lose. Even an empty proposal costs a round trip, and a forecast can be wrong,
// so rounds are paid for from an account, in units of plain tokens. Each token adds a little. When the
// account is empty the drafter rests, and the target decodes at full speed, until it has refilled.

/** The long-run loss that is tolerated, as a share of plain decoding's time. */
const TOLERATED_LOSS = 0.015;
/** Old gains do not excuse new losses beyond this. */
const MAX_BALANCE = 8;
const [MIN_REST, MAX_REST] = [8, 64];

export class Allowance {
  private balance = 2;

  /** A round committed `tokens` in the time of `cost` plain tokens. */
  settle(tokens: number, cost: number): void {
    this.balance = Math.min(MAX_BALANCE, this.balance + tokens * (1 + TOLERATED_LOSS) - cost);
  }

  /** How many tokens to rest for; 0 to draft. */
  get rest(): number {
    return this.balance >= 0 ? 0 : Math.max(MIN_REST, Math.min(MAX_REST, Math.ceil(-this.balance / TOLERATED_LOSS)));
  }
}
