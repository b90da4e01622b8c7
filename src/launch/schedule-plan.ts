// Chooses the schedule and the split of threads, for a target and a drafter that one command starts on one machine.
import { LatencyModel } from '../decoding/latency-model.js';
import { fastestOverlap } from '../decoding/mirror-latency.js';
import { chainScores, fastestSize } from '../decoding/tree-sizing.js';
import { CPU, compete } from '../model/device.js';
import type { StackOptions } from '../options/stack.js';
import { preparedProfile, type RunnerSpec } from '../runtime/runner-spec.js';
import { defaultThreads } from '../services/process/environment.js';
import type { StackPlan } from './stack-plan.js';

// Schedules are compared on one reference request, with this prompt, this output, and trees of up to this size.
const PROMPT_TOKENS = 128;
const NEW_TOKENS = 128;
const MAX_NODES = 16;

/** How often a drafter's first guess is taken to be right. */
const CHANCES = { self: 0.93, other: 0.7 };
/** How much slower the target and the drafter run together. They are timed alone, but share the memory's bandwidth. */
const CONTENTION = 1.1;
const MIN_NATIVE_SPLIT_CORES = 4;

type ThreadOptions = Pick<StackOptions, 'threads' | 'draftThreads'>;

export interface ScheduleChoice {
  readonly plan: StackPlan;
  /** The chosen schedule and why, for the user's log. */
  readonly reason: string;
}

const modelDrafter = ({ drafting }: StackPlan) => drafting.drafters.findLast(({ runner }) => runner);
const processesOf = ({ target }: StackPlan) => (target.remote ? 1 : (target.shards ?? 1));

function draftThreadsOf({ drafting }: StackPlan): number {
  const threads = drafting.drafters.map(({ runner, speculators }) =>
    runner ? runner.threads * (runner.shards ?? 1) : (speculators?.[0]?.threads ?? 1),
  );
  return Math.max(...threads);
}

const coresOf = ({ target }: StackPlan) => target.device?.cores?.length ?? defaultThreads();

/** Whether the target and the drafter can each work without taking time from the other. */
function areApart(plan: StackPlan): boolean {
  const { device = CPU, threads } = plan.target;
  if (!compete(device, plan.drafting.device ?? CPU)) return true;
  return device.provider === 'cpu' && threads * processesOf(plan) + draftThreadsOf(plan) <= coresOf(plan);
}

/**
 * Lists the splits of shared cores between target and drafter that are worth trying, the most even first. A thread
 * count that the user gave is kept.
 */
export function splitsOf(plan: StackPlan, options: StackOptions): ThreadOptions[] {
  if (areApart(plan) || plan.target.device?.provider !== 'cpu') return [];
  const cores = coresOf(plan);
  const processes = processesOf(plan);
  const { draftTensorParallel: draftProcesses } = options;
  const rest = options.threads && cores - options.threads * processes;
  const shares = options.draftThreads
    ? [options.draftThreads * draftProcesses]
    : rest !== undefined
      ? [rest]
      : [cores >> 1, cores >> 2];
  return shares
    .map((share) => ({
      threads: options.threads ?? Math.floor((cores - share) / processes),
      draftThreads: Math.floor(share / draftProcesses),
    }))
    .filter(({ threads, draftThreads }) => threads > 0 && draftThreads > 0);
}

/**
 * Whether giving the drafter cores of its own could pay. Only a drafter that runs a model is worth them. Under a batch
 * the target needs every core. So does the native engine on a small machine, where a tree keeps all the multipliers
 * busy.
 */
export function mayGainBySplit(plan: StackPlan): boolean {
  const hasCoresToSpare = plan.target.engine !== 'native' || coresOf(plan) >= MIN_NATIVE_SPLIT_CORES;
  return modelDrafter(plan) !== undefined && plan.target.sequences === 1 && hasCoresToSpare;
}

/**
 * Predicts the milliseconds for each new token of the reference request, its prefill included. `overlaps` is true for
 * the mirror schedule. Both models must have been timed.
 */
function predictedMs(plan: StackPlan, overlaps: boolean): number {
  const drafter = modelDrafter(plan) as { kind: string; runner: RunnerSpec };
  const target = new LatencyModel(preparedProfile(plan.target)!);
  const draft = new LatencyModel(preparedProfile(drafter.runner)!);
  const context = PROMPT_TOKENS + NEW_TOKENS / 2;
  const verifyMs = Array.from({ length: MAX_NODES + 1 }, (_, nodes) => target.shareMs({ rows: nodes + 1, context }, 1));
  const passMs = draft.shareMs({ rows: 1, context }, 1);
  const chance = drafter.kind === 'self' ? CHANCES.self : CHANCES.other;
  const tokenMs = overlaps
    ? CONTENTION / fastestOverlap(chance, verifyMs, passMs).worth
    : 1 / fastestSize(chainScores(1, chance, MAX_NODES), verifyMs, passMs).worth;
  return tokenMs + target.prefillMs({ rows: PROMPT_TOKENS, context: 0 }) / NEW_TOKENS;
}

const threadsIn = (plan: StackPlan) =>
  `threads: ${plan.target.threads} for the target, ${draftThreadsOf(plan)} for the drafter`;

/**
 * Chooses between `shared`, in which the target and the drafter take turns on all the cores, and the plans that split
 * the cores.
 */
export function chooseSchedule(shared: StackPlan, splits: readonly StackPlan[]): ScheduleChoice {
  const apart = (plan: StackPlan) => ({ ...plan, drafting: { ...plan.drafting, competes: false } });
  if (areApart(shared))
    return {
      plan: apart(shared),
      reason: `mirror in the rounds where it pays, since the two do not compete (${threadsIn(shared)})`,
    };
  const serial = { ...shared, drafting: { ...shared.drafting, competes: true } };
  const [best] = splits.map((plan) => ({ plan, ms: predictedMs(plan, true) })).sort((a, b) => a.ms - b.ms);
  if (!best) return { plan: serial, reason: `serial, since the two share one device (${threadsIn(shared)})` };
  const serialMs = predictedMs(shared, false);
  const serialWords = `serial (${threadsIn(shared)}) at ${serialMs.toFixed(1)} ms a token`;
  const mirrorWords = `mirror (${threadsIn(best.plan)}) at ${best.ms.toFixed(1)} ms a token`;
  return best.ms < serialMs
    ? { plan: apart(best.plan), reason: `${mirrorWords} predicted, over ${serialWords}` }
    : { plan: serial, reason: `${serialWords} predicted, over ${mirrorWords}` };
}
