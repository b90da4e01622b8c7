import type { EdgeInput, EdgeOutput } from '../../drafting/edge/edge-loop.js';
import type { EdgeTaskSpec, ServerUpdate } from '../../drafting/edge/edge-task.js';
import type { DraftingSpec } from '../../drafting/setup/choose-drafters.js';
import { OutriderError } from '../../errors.js';
import { SILENT } from '../../model/settings.js';
import type { PackedTree } from '../../services/grpc/messages.js';
import { ChildProgram } from '../../services/process/child-program.js';

/** One sequence in the drafter's process. The caller ends it. */
export interface DrafterProcessTask {
  /** Called with each tree that the drafter makes. The caller replaces it. */
  onTree(tree: PackedTree): void;
  /** Passes on a message from the server. */
  update(news: ServerUpdate): void;
  /** Resolves with the drafter's own next token, if it has one. It never settles if the task fails. */
  decodeAlone(): Promise<number | undefined>;
  end(): void;
}

/**
 * The application's handle on the drafter's process. One that dies is started again for the next request. The caller
 * stops it.
 */
export class DrafterProcess {
  private readonly listeners = new Map<number, (output: EdgeOutput) => void>();
  private child: ChildProgram | undefined;
  private nextId = 0;

  constructor(private readonly spec: DraftingSpec) {}

  /** Starts the process if need be, and resolves with whether its drafter can write a text alone. */
  async ready(): Promise<boolean> {
    this.child ??= this.start();
    return (await this.child.ready) !== '';
  }

  /** Starts drafting for a sequence. The process must be ready. */
  open(spec: EdgeTaskSpec, onFailure: (error: OutriderError) => void): DrafterProcessTask {
    const id = this.nextId++;
    const send = (input: EdgeInput) => this.child?.send(input);
    let onToken = (_: number | undefined) => {};
    const task: DrafterProcessTask = {
      onTree() {},
      update: (news) => send({ task: id, type: 'news', news }),
      decodeAlone: () =>
        new Promise((resolve) => {
          onToken = resolve;
          send({ task: id, type: 'decode' });
        }),
      end: () => this.listeners.delete(id) && send({ task: id, type: 'end' }),
    };
    this.listeners.set(id, (output) => {
      if (output.type === 'tree') task.onTree(output.tree);
      else if (output.type === 'decoded') onToken(output.token);
      else onFailure(new OutriderError(output.failure.code, `drafting failed: ${output.failure.message}`));
    });
    send({ task: id, type: 'start', spec });
    return task;
  }

  async stop(): Promise<void> {
    await this.child?.kill();
  }

  private start(): ChildProgram {
    const entry = new URL('./drafter-main.js', import.meta.url);
    const child = new ChildProgram('drafter', entry, this.spec, { ...SILENT, warn() {} }, 'advanced');
    child.onOutput = (output) => this.listeners.get((output as EdgeOutput).task)?.(output as EdgeOutput);
    void child.exited.then((failure) => {
      this.child = undefined;
      for (const [task, listener] of this.listeners) listener({ task, type: 'failed', failure });
    });
    return child;
  }
}
