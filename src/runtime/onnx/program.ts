import { type Device, isPortable, keepsCache } from '../../model/device.js';
import type { GraphBuilder } from './graph/builder.js';
import { type Feeds, Session } from './session.js';

/** The most shapes that stay compiled. Each may hold a copy of the weights on its device. */
const MAX_BUCKETS = 6;

/**
 * One graph, ready to run. The CPU's is compiled at once. A portable one declares the ranks of its inputs, or with
 * buckets their whole shapes, so it is compiled for the feeds that it meets. The caller releases it.
 */
export class Program {
  /** The compiled sessions by their inputs' shapes, the least recently used first. */
  private readonly sessions = new Map<string, Session>();

  private constructor(
    private readonly folder: string,
    private readonly graph: GraphBuilder,
    private readonly threads: number,
    private readonly device: Device,
  ) {}

  static async open(folder: string, graph: GraphBuilder, threads: number, device: Device): Promise<Program> {
    const program = new Program(folder, graph, threads, device);
    if (!isPortable(device)) program.sessions.set('', await Session.open(folder, graph.serialise(), threads));
    return program;
  }

  async sessionFor(feeds: Feeds): Promise<Session> {
    const { graph, sessions, device } = this;
    const shape = device.buckets ? graph.inputNames.map((name) => feeds[name]!.dims).join(' ') : '';
    const session = sessions.get(shape) ?? (await this.compile(feeds));
    sessions.delete(shape);
    sessions.set(shape, session);
    return session;
  }

  release(): void {
    for (const session of this.sessions.values()) session.release();
    this.sessions.clear();
  }

  private compile(feeds: Feeds): Promise<Session> {
    const { graph, sessions, device } = this;
    for (const [shape, session] of sessions) {
      if (sessions.size < MAX_BUCKETS) break;
      session.release();
      sessions.delete(shape);
    }
    const model = graph.serialise((name) => feeds[name]!.dims.map((size) => (device.buckets ? size : undefined)));
    const onDevice = keepsCache(device) ? graph.outputNames.filter((name) => name.startsWith('appended.')) : [];
    return Session.open(this.folder, model, this.threads, device, onDevice);
  }
}
