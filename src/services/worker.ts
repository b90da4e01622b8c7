import { runChild, tellParent } from './child.js';
import { EngineThread } from './engine-thread.js';
import type { RunningServer } from './grpc/server.js';

type Serve<In, Out> = (engine: EngineThread<In, Out>) => Promise<RunningServer>;

/** Runs a worker process. The engine starts loading first, and gRPC is imported meanwhile. */
export function runWorker<In, Out>(title: string, engineEntry: URL, importServe: () => Promise<Serve<In, Out>>): void {
  runChild(title, async (settings) => {
    const engine = new EngineThread<In, Out>(engineEntry, settings);
    const [server] = await Promise.all([importServe().then((serve) => serve(engine)), engine.ready]);
    tellParent({ ready: server.address });
    await engine.failed;
  });
}
