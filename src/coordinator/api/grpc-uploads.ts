// A gRPC call does not say how large its request is, so every public call waits for room before any of it is read.
import { type Metadata, ServerInterceptingCall, type ServerInterceptor, type ServerListener } from '@grpc/grpc-js';
import { failureOf, OutriderError } from '../../errors.js';
import { CANCELLED, toStatus } from '../../services/grpc/calls.js';
import { UPLOAD_SECONDS, Upload, type UploadBudget } from '../intake/upload.js';
import type { ApiGate } from './gate.js';

/** The methods whose requests the intake decodes. Their handlers get an `Upload` in place of a message. */
export const RAW_METHODS = ['Generate', 'Submit', 'Recommend'].map((name) => `/outrider.v1.GenerateService/${name}`);

/** Callers with no valid key share one key's part of the upload budget, until their handlers refuse them. */
function ownerOf(gate: ApiGate, metadata: Metadata): string {
  try {
    return gate.ownerOf(metadata.getMap());
  } catch {
    return 'unauthenticated';
  }
}

export function admitUploads(gate: ApiGate, budget: UploadBudget): ServerInterceptor {
  return ({ path }, call) => {
    if (!path.startsWith('/outrider.')) return new ServerInterceptingCall(call);
    const ended = new AbortController();
    let upload: Upload;
    let deadline: NodeJS.Timeout | undefined;
    const refuse = (error: unknown) => {
      if (ended.signal.aborted) return;
      gate.record(path.slice(1), error);
      call.sendStatus(toStatus(failureOf(error)));
    };
    const listener: ServerListener = {
      onReceiveMetadata(metadata, next) {
        upload = new Upload(budget, ownerOf(gate, metadata), ended.signal);
        const tooSlow = () => refuse(new OutriderError('DEADLINE_EXCEEDED', `no request came in ${UPLOAD_SECONDS} s`));
        deadline = setTimeout(tooSlow, 1000 * UPLOAD_SECONDS);
        upload.reserve(undefined).then(() => next(metadata), refuse);
      },
      onReceiveMessage(message, next) {
        clearTimeout(deadline);
        if (RAW_METHODS.includes(path)) {
          upload.bytes = message;
          upload.reserve(message.length).then(() => next(upload), refuse);
        } else {
          upload.drop();
          next(message);
        }
      },
      // The library calls this however the call ends.
      onCancel() {
        clearTimeout(deadline);
        ended.abort(CANCELLED);
      },
    };
    return new ServerInterceptingCall(call, { start: (listen) => listen(listener) });
  };
}
