import fs from 'node:fs';
import { ScaledObject } from '@kubernetes-models/keda/keda.sh/v1alpha1';
import { ServiceMonitor } from '@kubernetes-models/prometheus-operator/monitoring.coreos.com/v1';
import { expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { runPython } from '../support/python.js';
import { settingsFault } from './commands.js';
import { CHART, helm, ofKind, podsOf, render, selects } from './helm.js';

const CUSTOM = { ScaledObject, ServiceMonitor };
const example = (name) => parse(fs.readFileSync(`${CHART}/examples/${name}`, 'utf8'));
const scaled = { autoscaling: { enabled: true } };
const VARIANTS = {
  default: {},
  ...Object.fromEntries(fs.readdirSync(`${CHART}/examples`).map((name) => [name, example(name)])),
  everything: {
    auth: { apiKey: 'a"b', moreKeysSecret: 'keys' },
    hub: { token: 'hf_x' },
    cache: { existingClaim: 'models' },
    imagePullSecrets: [{ name: 'registry' }],
    coordinator: { maxUnavailable: '50%', podLabels: { team: 'a' }, podAnnotations: { note: 'b' } },
    target: { ...scaled, tensorParallel: 2, podPerShard: false, options: { speculator: ['eagle', 'moa'] } },
    draft: { ...scaled, priorityClassName: 'low', env: [{ name: 'TZ', value: 'UTC' }] },
    redis: { persistent: false },
    ingress: { className: 'nginx', http: { host: 'a.example.com' }, grpc: { host: 'b.example.com', tlsSecret: 'b' } },
    networkPolicy: { clients: [{ namespaceSelector: { matchLabels: { team: 'a' } } }] },
    serviceMonitor: { enabled: true, labels: { release: 'prometheus' } },
    extraVolumes: [{ name: 'models', emptyDir: {} }],
    extraVolumeMounts: [{ name: 'models', mountPath: '/models' }],
  },
  least: {
    auth: { existingSecret: 'own' },
    hub: { existingSecret: 'hub' },
    cache: { persistent: false },
    target: { maxUnavailable: null, resources: null },
    draft: { replicas: 0 },
    redis: { bundled: false, existingSecret: 'redis' },
    networkPolicy: { enabled: false },
  },
};
const RENDERED = Object.fromEntries(
  await Promise.all(Object.entries(VARIANTS).map(async ([name, values]) => [name, await render(values)])),
);

const podOf = (objects, name) => podsOf(objects).find(({ component }) => component === name);
const variable = ({ container }, wanted) => container.env.find(({ name }) => name === wanted)?.value;

it.each(Object.keys(VARIANTS))('passes helm lint with the %s values', async (name) => {
  const { code, stdout } = await helm(['lint', '--strict', CHART], VARIANTS[name]);
  expect(code, stdout).toBe(0);
});

it("fits the strict schemas of two Kubernetes releases, and its operators' own", async () => {
  const objects = Object.values(RENDERED).flat();
  const custom = ofKind(objects, ...Object.keys(CUSTOM));
  expect(new Set(custom.map(({ kind }) => kind))).toEqual(new Set(Object.keys(CUSTOM)));
  for (const object of custom) new CUSTOM[object.kind](object).validate();

  const builtIn = objects.filter((object) => !custom.includes(object));
  const texts = [...new Set(builtIn.map((each) => stringify(each, { version: '1.1' })))];
  const misspelt = texts.find((text) => text.includes('livenessProbe')).replace('livenessProbe', 'livelinessProbe');
  const cases = ['1.30', '1.37'].flatMap((version) => texts.map((text) => [version, text]));
  const faults = await runPython(
    'test/deploy/validate_objects.py',
    ['kubernetes-validate==1.37.0'],
    [...cases, ['1.37', misspelt]],
  );
  expect(faults).toEqual([...cases.map(() => null), expect.stringContaining('livelinessProbe')]);
});

it.each(Object.keys(VARIANTS))('makes confined pods whose settings the commands take, with the %s values', (name) => {
  const pods = podsOf(RENDERED[name]);
  for (const { spec, container, claims, component } of pods) {
    expect(spec).toMatchObject({ securityContext: { runAsNonRoot: true }, enableServiceLinks: false });
    expect(container.securityContext).toMatchObject({ readOnlyRootFilesystem: true, capabilities: { drop: ['ALL'] } });
    const volumes = [...(spec.volumes ?? []).map((volume) => volume.name), ...claims];
    expect((container.volumeMounts ?? []).map((mount) => mount.name).sort()).toEqual(volumes.sort());
    if (['redis', 'test'].includes(component)) continue;
    const env = Object.fromEntries(container.env.map((each) => [each.name, each.value]));
    expect(settingsFault(container.args, env)).toBeUndefined();
    expect(spec.terminationGracePeriodSeconds).toBeGreaterThan(Number(env.OUTRIDER_DRAIN_SECONDS) + 5);
  }
  for (const { spec, metadata } of ofKind(RENDERED[name], 'Service', 'PodDisruptionBudget')) {
    const chosen = pods.filter(({ labels }) => selects(spec.selector.matchLabels ?? spec.selector, labels));
    expect(new Set(chosen.map(({ component }) => component)).size, metadata.name).toBe(1);
  }
});

it('gives each shard group a StatefulSet, whose first pod names the others', () => {
  const objects = RENDERED['tensor-parallel.yaml'];
  const pods = podsOf(objects).filter(({ component }) => component === 'target');
  expect(pods.map(({ name }) => name.replace('demo-outrider-group', ''))).toEqual(['0-0', '0-1', '1-0', '1-1']);
  expect(variable(pods[2], 'OUTRIDER_SHARDS')).toBe('demo-outrider-group1-1.demo-outrider-target:50061');
  for (const { spec } of ofKind(objects, 'StatefulSet'))
    expect(podsOf(objects).filter(({ labels }) => selects(spec.selector.matchLabels, labels))).toHaveLength(
      spec.replicas,
    );
});

it('gives each role its own device, image and nodes', () => {
  const [target, draft, coordinator] = ['target', 'draft', 'coordinator'].map((name) =>
    podOf(RENDERED['accelerators.yaml'], name),
  );
  expect([target, draft, coordinator].map(({ container }) => container.image)).toEqual([
    'outrider:0.1.0-cuda',
    'outrider-qnn:0.1.0',
    'outrider:0.1.0',
  ]);
  expect([variable(target, 'OUTRIDER_DEVICE'), variable(draft, 'OUTRIDER_DRAFT_DEVICE')]).toEqual(['cuda', 'qnn']);
  expect(target.container.resources.limits['nvidia.com/gpu']).toBe(1);
  expect(draft.spec).toMatchObject({ nodeSelector: { 'kubernetes.io/arch': 'arm64' }, tolerations: [{}] });
  expect(coordinator.spec.tolerations).toBeUndefined();
});

it.each([
  [{ resources: { limits: { cpu: '3500m' } } }, '3'],
  [{ resources: { limits: { cpu: 0.5 } } }, '1'],
  [{ resources: { limits: { cpu: '8' } }, tensorParallel: 2 }, '8'],
  [{ resources: { limits: { cpu: 8 } }, tensorParallel: 2, podPerShard: false }, '4'],
  [{ threads: 5 }, '5'],
  [{ resources: { limits: { cpu: null } } }, undefined],
])('takes the threads from %j', async (target, threads) => {
  expect(variable(podOf(await render({ target }), 'target'), 'OUTRIDER_THREADS')).toBe(threads);
});

it('generates the secrets that it is not given, and keeps all of them out of the pods', () => {
  const [first, second] = ['default', 'everything'].map((name) => ofKind(RENDERED[name], 'Secret')[0].data);
  expect([atob(first['api-key']), atob(second['api-key'])]).toEqual([expect.stringMatching(/^\w{40}$/), 'a"b']);
  expect(new Set([...Object.values(first), ...Object.values(second)]).size).toBe(7);
  for (const secret of Object.values(second))
    expect(JSON.stringify(podsOf(RENDERED.everything))).not.toContain(atob(secret));
  expect(ofKind(RENDERED.least, 'Secret', 'NetworkPolicy')).toEqual([]);
  expect(podsOf(RENDERED.least).map(({ component }) => component)).toEqual([
    'coordinator',
    'coordinator',
    'target',
    'test',
  ]);
});

it('leaves the count of replicas to an autoscaler that watches the queue', () => {
  for (const name of ['everything', 'cpu.yaml']) {
    const scalers = ofKind(RENDERED[name], 'HorizontalPodAutoscaler', 'ScaledObject');
    expect(scalers.length).toBeGreaterThan(0);
    for (const { spec } of scalers) {
      const set = ofKind(RENDERED[name], spec.scaleTargetRef.kind).find(
        ({ metadata }) => metadata.name === spec.scaleTargetRef.name,
      );
      expect(set.spec).not.toHaveProperty('replicas');
      expect(JSON.stringify(spec)).toContain('outrider_num_requests_waiting');
    }
  }
});

it('starts a new cluster for another model or precision, which the old one would refuse', async () => {
  const changes = [{}, { model: 'a/b' }, { precision: 'q8' }, { modelVersion: 2 }, { target: { replicas: 3 } }];
  const names = await Promise.all(
    changes.map(async (values) => variable(podOf(await render(values), 'target'), 'OUTRIDER_CLUSTER')),
  );
  expect(names.map((name) => names.indexOf(name))).toEqual([0, 1, 2, 3, 0]);
});

it('restarts only the coordinators for a new API key', async () => {
  const [before, after] = [RENDERED.default, await render({ auth: { apiKey: 'new' } })].map((objects) =>
    ofKind(objects, 'Deployment', 'StatefulSet'),
  );
  const changed = after.filter((set, index) => JSON.stringify(set) !== JSON.stringify(before[index]));
  expect(changed.map(({ metadata }) => metadata.name)).toEqual(['demo-outrider-coordinator']);
});

it('keeps names short enough for the longest release name', async () => {
  const objects = await render({ target: { replicas: 11, tensorParallel: 2 } }, 'x'.repeat(53));
  expect(Math.max(...objects.map(({ metadata }) => metadata.name.length))).toBeLessThanOrEqual(52);
});

it.each([
  [{ precision: 'q5' }, /precision/],
  [{ target: { replica: 2 } }, /replica/],
  [{ draft: { device: 'gpu' } }, /device/],
  [{ auth: { redisPassword: 'a@b' } }, /redisPassword/],
  [{ auth: { existingSecret: 'own', apiKey: 'key' } }, /takes the place of auth.apiKey/],
  [{ coordinator: { options: { 'tls-cert': 'a.pem' } } }, /end TLS at the ingress/],
  [{ target: { options: { 'cluster-cert': 'a.pem' } } }, /must agree with other pods/],
  [{ redis: { bundled: false } }, /give redis.url/],
  [{ redis: { url: 'redis://elsewhere' } }, /need redis.bundled=false/],
  [{ target: { ...scaled, tensorParallel: 2 } }, /needs target.podPerShard=false/],
  [{ draft: { autoscaling: { enabled: true, minReplicas: 9 } } }, /draft.autoscaling.minReplicas is over/],
  [{ target: scaled, autoscaler: { kind: 'keda' } }, /needs autoscaler.prometheusUrl/],
])('refuses %j', async (values, message) => {
  await expect(render(values)).rejects.toThrow(message);
});
