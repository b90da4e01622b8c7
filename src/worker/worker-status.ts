import type { ServerWritableStream } from '@grpc/grpc-js';
import { Notifier } from '../concurrency/async.js';
import type { WorkerServiceHandlers } from '../proto/outrider/v1/WorkerService.js';
import type { DescribeResponse } from '../services/grpc/messages.js';
import type { LoopThread } from './loop-thread.js';

/** What a worker tells coordinators about itself. */
export class WorkerStatus {
  readonly channelBytes = { up: 0, down: 0 };
  draining = false;
  private readonly watchers = new Set<ServerWritableStream<object, { status: DescribeResponse }>>();
  private readonly changed = new Notifier();

  readonly service: WorkerServiceHandlers = {
    Describe: (_, respond) => respond(null, this.describe()),
    Watch: (call) => {
      this.watchers.add(call);
      call.on('cancelled', () => this.watchers.delete(call));
      call.write({ status: this.describe() });
    },
  };

  constructor(
    private readonly engine: Pick<LoopThread<never, unknown>, 'status' | 'onStatus'>,
    private readonly device: string,
  ) {
    engine.onStatus = () => this.publish();
  }

  /** Asks for no more sequences, and gives those that it has this long to end. */
  async drain(ms: number): Promise<void> {
    this.draining = true;
    this.publish();
    await this.changed.until(() => !this.engine.status?.sequences, { ms });
  }

  private publish(): void {
    const status = this.describe();
    for (const watcher of this.watchers) watcher.write({ status });
    this.changed.ring();
  }

  private describe(): DescribeResponse {
    return {
      ...this.engine.status!,
      device: this.device,
      draining: this.draining,
      memoryBytes: process.memoryUsage.rss(),
      peakMemoryBytes: process.resourceUsage().maxRSS * 1024,
      channelBytesUp: this.channelBytes.up,
      channelBytesDown: this.channelBytes.down,
    };
  }
}
