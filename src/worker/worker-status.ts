import type { ServerWritableStream } from '@grpc/grpc-js';
import { Notifier } from '../concurrency/async.js';
import type { WorkerServiceHandlers } from '../proto/outrider/v1/WorkerService.js';
import type { DescribeResponse } from '../services/grpc/messages.js';
import type { LoopThread } from './loop-thread.js';

/** Serves a worker's status to coordinators, once or as a stream of changes. */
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
    private readonly loop: Pick<LoopThread<never, unknown>, 'status' | 'onStatus'>,
    private readonly device: string,
  ) {
    loop.onStatus = () => this.publish();
  }

  /** Reports that the worker takes no more sequences, and waits up to `ms` for those that it has to end. */
  async drain(ms: number): Promise<void> {
    this.draining = true;
    this.publish();
    await this.changed.until(() => !this.loop.status?.sequences, { ms });
  }

  private publish(): void {
    const status = this.describe();
    for (const watcher of this.watchers) watcher.write({ status });
    this.changed.notify();
  }

  private describe(): DescribeResponse {
    return {
      ...this.loop.status!,
      device: this.device,
      draining: this.draining,
      memoryBytes: process.memoryUsage.rss(),
      peakMemoryBytes: process.resourceUsage().maxRSS * 1024,
      channelBytesUp: this.channelBytes.up,
      channelBytesDown: this.channelBytes.down,
    };
  }
}
