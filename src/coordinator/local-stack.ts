import { readArchitecture } from '../model/families/index.js';
import type { Reporter } from '../model/settings.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import type { DescribeResponse } from '../services/grpc/messages.js';
import type { RunningServer } from '../services/grpc/server.js';
import type { TreeOptions } from '../services/options/generation.js';
import type { StackOptions } from '../services/options/stack.js';
import { InProcessQueue } from '../services/queue.js';
import type { Offering } from './request.js';
import { planStack, prepare, unprepared } from './stack-plan.js';
import { Supervisor } from './supervisor.js';

const QUEUE_DEPTH = 1024;

export interface LocalStackOptions extends StackOptions, TreeOptions {
  readonly maxBatch: number;
  readonly host?: string;
  /** Any free port if not given. */
  readonly grpcPort?: number;
}

export interface StackReporter extends Reporter {
  warn(message: string): void;
}

/** A coordinator in this process, and its workers in theirs. The caller stops it. */
export interface LocalStack {
  /** HOST:PORT of the Generate service. */
  readonly address: string;
  describeWorkers(): Promise<{ target: DescribeResponse; drafter: DescribeResponse | undefined }>;
  /** Gives running requests this long to end. */
  stop(graceMs?: number): Promise<void>;
}

/** `check` sees the model before the slow steps, so that it can refuse bad input at once. */
export async function startLocalStack(
  options: LocalStackOptions,
  reporter: StackReporter,
  check: (offering: Offering) => void = () => {},
): Promise<LocalStack> {
  const { maxBatch, precision, treePolicy, treeSize, host = '127.0.0.1', grpcPort = 0 } = options;
  const plan = await planStack(options, maxBatch, reporter);
  const { source } = plan.target;
  const inspect = (): Offering => {
    const model = {
      name: source.name,
      precision,
      architecture: readArchitecture(source),
      tokenizer: new Tokenizer(source),
    };
    const offering = { ...model, treePolicy, treeSize, drafters: [] };
    check(offering);
    return offering;
  };
  const cold = unprepared(plan);
  const inspected = cold.length > 0 ? inspect() : undefined;
  if (inspected) await prepare(cold, reporter);

  let server: RunningServer | undefined;
  let stopping = false;
  const warn = (message: string) => reporter.warn(message);
  const supervision = { warn, changed: () => server?.setServing(!stopping && target.client !== undefined) };
  const target: Supervisor = new Supervisor('target-worker', plan.target, supervision);
  const drafter =
    plan.drafting.drafters.length > 0 ? new Supervisor('draft-worker', plan.drafting, supervision) : undefined;
  const stop = async (graceMs = 0) => {
    stopping = true;
    await server?.stop(graceMs);
    await Promise.all([target.stop(), drafter?.stop()]);
  };
  const describeWorkers = async () => {
    const [first, second] = await Promise.all(
      [target, drafter].map(async (worker) => (await worker?.connect())?.describe()),
    );
    return { target: first!, drafter: second };
  };
  try {
    // On a warm start, everything here loads while the workers do.
    const [{ Coordinator }, { startServer }] = await Promise.all([
      import('./coordinator.js'),
      import('../services/grpc/server.js'),
    ]);
    const offering = { ...(inspected ?? inspect()), drafters: (await describeWorkers()).drafter?.drafters ?? [] };
    const workers = { target: target.connect.bind(target), drafter: () => drafter?.client };
    const coordinator = new Coordinator(offering, workers, new InProcessQueue(maxBatch, QUEUE_DEPTH), warn);
    server = await startServer(host, grpcPort, { GenerateService: coordinator.service });
    return { address: server.address, describeWorkers, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
