import { BeamSearch, type Reordering } from '../../decoding/beams/beam-search.js';
import { relaxedOrder, relaxedShortlist } from '../../decoding/beams/relaxed-verification.js';
import { MAX_DRAFTED_BEAMS } from '../../decoding/beams/search-space.js';
import { uniforms } from '../../decoding/noise.js';
import { type Path, PathMap } from '../../decoding/path-map.js';
import { MAX_TREE_NODES, ROOT } from '../../decoding/token-tree.js';
import { type CheckedSequence, searchSpaceOf } from '../../requests/sequence.js';
import type { RunnerWithAddOns } from '../../runner/add-ons.js';
import { slotsFor } from '../../runtime/kv-cache.js';
import type { BeamProposal, Costs, DecodeRequest, FinishReason, Step } from '../../services/grpc/messages.js';
import { NO_DRAFT } from '../channel/proposal-store.js';
import { type BatchEntry, type SequenceOutputs, TargetSequence } from './target-sequence.js';

/** A beam search. The cache commits only the prompt, and the beams are one tree below it, so they share their prefixes. */
export class BeamSequence extends TargetSequence {
  private readonly search: BeamSearch;
  /** The logits after each beam that an earlier pass has already run as a draft. */
  private readonly logitsByPath = new PathMap<Float32Array>();
  /** The path of each row of the pass under way that gives logits. */
  private queuedPaths: Path[] = [];
  private readonly stats = { rounds: 0, drafted: 0, drafter: '' };
  private startedAt: number | undefined;
  /** The beams' length when the round began. A search commits no tokens, so this tells its rounds apart. */
  private depth = 0;
  private latestProposal: BeamProposal | undefined;

  constructor(sequence: CheckedSequence, request: DecodeRequest, target: RunnerWithAddOns, outputs: SequenceOutputs) {
    super(sequence, request, target, outputs);
    const settings = sequence.beamSearch!;
    const shortlist = settings.relaxed ? relaxedShortlist(settings.width) : undefined;
    this.search = new BeamSearch(settings.width, searchSpaceOf(sequence, settings), shortlist);
  }

  get finishReason(): FinishReason {
    return this.search.running.length === 0 ? 'FINISH_REASON_LENGTH' : 'FINISH_REASON_UNSPECIFIED';
  }

  override get slots(): number {
    return Math.max(this.cache.slots, slotsFor(this.mostSlots));
  }

  override preempt(): void {
    super.preempt();
    this.logitsByPath.clear();
  }

  receiveBeams(proposal: BeamProposal): void {
    this.link.wait.onMessage();
    this.latestProposal = proposal;
  }

  /** The steps that the drafter has searched from the present beams, if they have come. */
  private get proposal(): BeamProposal | undefined {
    return this.latestProposal?.depth === this.depth ? this.latestProposal : undefined;
  }

  protected get isAnswered(): boolean {
    return this.proposal !== undefined;
  }

  override prefillEntry(rows: number): BatchEntry {
    this.queuedPaths = [[]];
    return super.prefillEntry(rows);
  }

  /** Queues the beams, and then the drafted steps as far as they fit. */
  protected queueDraft(maxNodes: number): BatchEntry {
    const { cache, search, stats } = this;
    const { steps = [], drafter = '' } = this.proposal ?? {};
    // A cache prefers the slots that give the same bits in any pass. Beams would use those up long before the cache is
    // full.
    cache.dense = true;
    this.queuedPaths = [];
    for (const { tokens } of search.running) if (!this.logitsByPath.has(tokens)) this.queuePath(tokens);
    const beamRows = this.queuedPaths.length;
    const drafts = steps.flatMap(({ beams, chosen }) => beams.slice(0, chosen));
    for (const { tokens } of drafts.slice(0, (maxNodes * MAX_DRAFTED_BEAMS) / MAX_TREE_NODES)) {
      if (search.space.continues(tokens) && cache.nodesOf(tokens).length === tokens.length - 1) this.queuePath(tokens);
    }
    stats.rounds++;
    stats.drafted += this.queuedPaths.length - beamRows;
    if (this.queuedPaths.length > beamRows) stats.drafter = drafter;
    return this.entryOf(NO_DRAFT);
  }

  /** Takes every step of the search for which all the beams have logits. The returned step has no tokens. */
  protected accept({ rendezvous }: BatchEntry, logits: readonly Float32Array[]): Step {
    const { search, logitsByPath, stats } = this;
    this.startedAt ??= performance.now();
    for (const [row, path] of this.queuedPaths.entries()) logitsByPath.set(path, logits[row]!);
    while (search.running.length > 0 && search.running.every(({ tokens }) => logitsByPath.has(tokens))) {
      const rows = search.running.map(({ tokens }) => logitsByPath.get(tokens)!);
      search.step(rows, this.reordering());
    }

    const beams = search.running.map(({ tokens }) => tokens);
    this.cache.retain(beams);
    logitsByPath.retain(beams);
    this.depth = search.steps;
    if (beams.length === 0) {
      const counts = { steps: search.steps - 1, relaxed: search.relaxed, searchMs: performance.now() - this.startedAt };
      this.report.search = { beams: [...search.finished], stats: { ...stats, ...counts } };
    }
    return {
      tokens: [],
      drafted: 0,
      accepted: 0,
      relaxed: [],
      drafter: '',
      logprobs: [],
      rendezvous,
    };
  }

  sendVerdict(costs: () => Costs): void {
    this.link.sendVerdict(this.cache, costs, { beams: this.search.steps > 0 ? [...this.search.running] : [] });
  }

  /** Returns the next step's order under relaxed verification. Strict verification has none. */
  private reordering(): Reordering | undefined {
    const { search, sequence } = this;
    if (!sequence.beamSearch!.relaxed) return undefined;
    const drafted = this.proposal?.steps[search.steps - this.depth];
    return (best, running) => relaxedOrder(best, running, drafted, uniforms(sequence.sampling, search.steps, 'verify'));
  }

  /**
   * Queues whatever the cache lacks of a path, which after a preemption is all of it. Only the last row gives logits.
   */
  private queuePath(path: Path): void {
    const nodes = this.cache.nodesOf(path);
    for (let depth = nodes.length, node: number | undefined = nodes.at(-1) ?? ROOT; depth < path.length; depth++) {
      node = this.cache.branch(node, path[depth]!, depth === path.length - 1);
      if (node === undefined) return;
    }
    this.queuedPaths.push(path);
  }
}
