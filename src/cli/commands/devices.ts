import os from 'node:os';
import { NUMBERED, PROVIDERS, type Provider, parseDevice } from '../../model/device.js';
import { defineCommand, jsonOption } from '../command.js';

const MAX_GPUS = 16;

interface Finding {
  readonly device: string;
  readonly works: boolean;
  readonly detail: string;
}

/** Lists a provider's working devices. If it has none, the one finding says why. */
async function probeProvider(provider: Provider): Promise<Finding[]> {
  const { deviceFault } = await import('../../runtime/onnx/probe.js');
  const names = NUMBERED.includes(provider)
    ? Array.from({ length: MAX_GPUS }, (_, at) => `${provider}:${at}`)
    : [provider];
  const detail = provider === 'cpu' ? `${os.availableParallelism()} cores of ${os.cpus()[0]?.model ?? os.arch()}` : '';
  const found: Finding[] = [];
  for (const device of names) {
    const fault = await deviceFault(parseDevice(device));
    if (fault) return found.length > 0 ? found : [{ device: provider, works: false, detail: fault }];
    found.push({ device, works: true, detail });
  }
  return found;
}

export const devices = defineCommand({
  name: 'devices',
  title: 'outrider devices',
  summary: 'Try each device, and list those that work here',
  examples: [['See which values --device can take on this machine', 'outrider devices']],
  options: jsonOption('Print one line of JSON for each device'),
  async run({ json }) {
    // Drivers print warnings as they are tried, so the table comes after.
    const findings: Finding[] = [];
    for (const provider of PROVIDERS) findings.push(...(await probeProvider(provider)));
    for (const { device, works, detail } of findings) {
      const words = `${device.padEnd(12)}${(works ? 'works' : 'missing').padEnd(9)}${detail}`.trimEnd();
      console.log(json ? JSON.stringify({ device, works, detail }) : words);
    }
  },
});
