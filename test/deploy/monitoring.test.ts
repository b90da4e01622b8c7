// Everything that names a metric, against a server's own /metrics.
import fs from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { parse } from 'yaml';
import { tiny } from '../support/checkpoints.js';
import { generateJson, serve } from '../support/processes.js';
import { settingsFault } from './commands.js';
import { render } from './helm.js';

const read = (file) => fs.readFileSync(file, 'utf8');
const SCRAPE_LABELS = ['job', 'instance', 'namespace', 'service'];

let exposed;
/** Each series' label names, by its name. */
const series = new Map();
beforeAll(async () => {
  const flags = ['--draft', 'self', '--schedule', 'mirror', '--tree-size', 2, '--threads', 1];
  const server = await serve(['--model', tiny('llama'), ...flags]);
  await generateJson(['Hello', '--server', server.address, '--seed', 1, '--max-tokens', 30, '--ignore-eos']);
  await fetch(`${server.url}/nowhere`);
  exposed = await (await fetch(`${server.url}/metrics`)).text();
  await server.stop();
  for (const [, name, labels] of exposed.matchAll(/^(\w+)\{(.*)\}/gm))
    series.set(
      name,
      [...labels.matchAll(/(\w+)="/g)].map((match) => match[1]),
    );
});

function expectAnswerable(queries) {
  expect(queries.length).toBeGreaterThan(1);
  for (const query of queries) {
    const names = query.match(/outrider_\w+/g);
    for (const name of names) expect([...series.keys()]).toContain(name);
    const grouped = [...query.matchAll(/by \(([^)]*)\)/g)].flatMap((match) => match[1].split(', '));
    const known = [...SCRAPE_LABELS, ...names.flatMap((name) => series.get(name))];
    for (const label of [...grouped, ...(query.match(/\w+(?==~?")/g) ?? [])]) expect(known, query).toContain(label);
  }
}

it("has every metric and label of the dashboard's", () => {
  const { panels } = JSON.parse(read('deploy/grafana/dashboard.json'));
  expectAnswerable(panels.flatMap(({ targets }) => targets.map(({ expr }) => expr)));
});

it("has every metric and label of the alerts'", () => {
  const { groups } = parse(read('deploy/prometheus/alerts.yaml'));
  expectAnswerable(groups.flatMap(({ rules }) => rules.map(({ expr }) => expr)));
});

it.each(['hpa', 'keda'])('has the metrics that %s scales by', async (kind) => {
  const objects = await render({
    target: { autoscaling: { enabled: true } },
    autoscaler: { kind, prometheusUrl: 'http://a' },
  });
  const { metrics = [], triggers = [] } = objects.find(({ spec }) => spec?.scaleTargetRef).spec;
  expectAnswerable([
    ...metrics.map(({ external }) => external.metric.name),
    ...triggers.map(({ metadata }) => metadata.query),
  ]);
});

it('has exactly the metrics that are documented', () => {
  const section = read('docs/telemetry.md')
    .split(/^## /m)
    .find((text) => text.startsWith('Metrics'));
  const documented = section.match(/^\| `[^|]*/gm).flatMap((cell) => cell.match(/\w+/g));
  expect(documented.sort()).toEqual(exposed.match(/(?<=^# TYPE outrider_)\w+/gm).sort());
});

it('is scraped by the Compose file, whose settings the commands take', () => {
  const { services } = parse(read('deploy/compose.yaml'), { merge: true });
  for (const name of ['coordinator', 'target', 'draft'])
    expect(settingsFault(services[name].command, services[name].environment)).toBeUndefined();
  const [{ static_configs: scraped }] = parse(read('deploy/prometheus/prometheus.yml')).scrape_configs;
  expect(scraped[0].targets).toEqual([`coordinator:${services.coordinator.environment.OUTRIDER_PORT}`]);
});
