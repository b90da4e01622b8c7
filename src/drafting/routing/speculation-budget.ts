// Bounds what speculation can lose. Even an empty proposal costs a round trip, and a forecast can be wrong,
// so rounds are paid for from an account, in units of plain tokens. Each token adds a little. When the
// account is empty the drafter rests, and the target decodes at full speed, until it has refilled.

/** The long-run loss that is tolerated, as a share of plain decoding's time. */
const TOLERATED_LOSS = 0.015;
/** The most that an account can save up, so that old gains excuse only so many new losses. */
const MAX_BALANCE = 8;
/** A debt beyond this is more likely a stall of the machine than a bad drafter, and is forgiven. */
const MAX_DEBT = 1;
/** What a round may risk beyond the balance. A larger tree would have most of its loss forgiven as a stall. */
const MAX_OVERDRAFT = 1.5;
/** The shortest rest, in tokens. */
const MIN_REST = 8;

export class SpeculationBudget {
  private balance = MAX_BALANCE;

  /** Records that `tokens` were committed. `gain` is the time that was saved, in plain rounds; a loss is negative. */
  record(tokens: number, gain: number): void {
    this.balance = Math.max(-MAX_DEBT, Math.min(MAX_BALANCE, this.balance + gain + tokens * TOLERATED_LOSS));
  }

  /** Cuts the costs of trees to those whose rows the account could pay for if every guess were wrong. */
  affordable(verifyMs: number[]): number[] {
    const limitMs = verifyMs[0]! * (1 + Math.max(0, this.balance) + MAX_OVERDRAFT);
    return verifyMs.filter((ms) => ms <= limitMs);
  }

  /**
   * Returns how many tokens a sequence should rest for, or 0 if it may draft. They are credited at once, as far as the
   * sequence has tokens `remaining`, because the target says nothing more of a sequence that ends while it rests.
   */
  takeRest(remaining: number): number {
    if (this.balance >= 0) return 0;
    const tokens = Math.max(MIN_REST, Math.ceil(-this.balance / TOLERATED_LOSS));
    this.record(Math.min(tokens, remaining), 0);
    return tokens;
  }
}

/**
 * Keeps an account for each range of batch sizes. Drafts pay less in a larger batch, so what was lost under load says
 * nothing about a lone sequence.
 */
export class BudgetsByBatch {
  private readonly accounts: (SpeculationBudget | undefined)[] = [];

  /** Batches of 1, 2 to 4, 5 to 16 and so on share an account. */
  of(batch: number): SpeculationBudget {
    const range = Math.ceil(Math.log2(Math.max(1, batch)) / 2);
    // After a spell of far heavier load, an account starts afresh.
    this.accounts.fill(undefined, 0, Math.max(0, range - 1));
    this.accounts[range] ??= new SpeculationBudget();
    return this.accounts[range];
  }
}
