import type { Reporter } from '../../model/settings.js';
import type { LOG_LEVELS } from '../../options/service.js';

export interface Log extends Reporter {
  warn(message: string): void;
  /** Logs a routine event. Only a server's log has this method. */
  event?(message: string, fields: object): void;
}

/** Makes a log that writes JSON lines to standard error. */
export async function jsonLog(role: string, level: (typeof LOG_LEVELS)[number]): Promise<Required<Log>> {
  const { pino } = await import('pino');
  const log = pino({ base: { role }, level }, process.stderr);
  let tenths = -1;
  return {
    info: (message) => log.info(message),
    warn: (message) => log.warn(message),
    event: (message, fields) => log.info(fields, message),
    progress(file, bytes, total) {
      const now = Math.floor((10 * bytes) / total);
      if (now !== tenths) log.info({ file, bytes, total }, 'downloading');
      tenths = now;
    },
  };
}
