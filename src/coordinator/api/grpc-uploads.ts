// A gRPC call does not say how large its request is, so every public call waits for a place before any of it is read.
import { type Metadata, ServerInterceptingCall, type ServerInterceptor } from '@grpc/grpc-js';
import { failureOf } from '../../errors.js';
import { CANCELLED, toStatus } from '../../services/grpc/calls.js';
import type { Intake } from '../intake/intake.js';
import type { Gate } from './gate.js';
import { Upload } from './upload.js';

/** The methods whose requests the intake decodes. Their handlers get an `Upload` in place of a message. */
export const RAW_METHODS = ['Generate', 'Submit', 'Recommend'].map((name) => `/outrider.v1.GenerateService/${name}`);

/** Callers with no valid key share one key's places, until their handlers refuse them. */
function ownerOf(gate: Gate, metadata: Metadata): string {
  try {
    return gate.ownerOf(metadata.getMap());
  } catch {
    return 'unauthenticated';
  }
}

export function admitUploads(gate: Gate, intake: Intake): ServerInterceptor {
  return ({ path }, call) => {
    if (!path.startsWith('/outrider.')) return new ServerInterceptingCall(call);
    const ended = new AbortController();
    let upload: Upload | undefined;
    const end = () => {
      ended.abort(CANCELLED);
      upload?.drop();
    };
    const admit = async (metadata: Metadata, next: (metadata: Metadata) => void) => {
      try {
        upload = new Upload(await intake.admitUpload(ownerOf(gate, metadata), ended.signal));
        if (ended.signal.aborted) upload.drop();
        else next(metadata);
      } catch (error) {
        if (ended.signal.aborted) return;
        gate.record(path.slice(1), error);
        call.sendStatus(toStatus(failureOf(error)));
      }
    };
    return new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata: (metadata, next) => void admit(metadata, next),
          onReceiveMessage(message, next) {
            if (RAW_METHODS.includes(path)) return next(Object.assign(upload!, { bytes: message }));
            upload!.drop();
            return next(message);
          },
          // The library calls this however the call ends.
          onCancel: end,
        }),
    });
  };
}
