// Pins processes to cores. Node.js has no call for that, so this runs util-linux's taskset.
import { execFileSync } from 'node:child_process';
import { invalid } from '../../errors.js';
import { type Device, parseDevice } from '../../model/device.js';

function taskset({ name }: Device, args: readonly string[]): void {
  try {
    execFileSync('taskset', args, { stdio: 'ignore' });
  } catch (error) {
    const missing = (error as NodeJS.ErrnoException).code === 'ENOENT';
    throw invalid(
      `cannot use ${name}: ${missing ? 'pinning needs Linux and taskset' : 'this process may not run on all of those cores'}`,
    );
  }
}

/** Parses a device's name, and refuses cores that this process may not run on. */
export function deviceOf(name: string, buckets = false): Device {
  const device = parseDevice(name, buckets);
  for (const core of device.cores ?? []) taskset(device, ['--cpu-list', String(core), 'true']);
  return device;
}

/** Pins every thread of this process, and so the threads and the processes that it goes on to start. */
export function pinTo(device: Device | undefined): void {
  if (device?.cores) taskset(device, ['--all-tasks', '--cpu-list', '--pid', device.cores.join(), String(process.pid)]);
}
