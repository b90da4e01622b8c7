import { parseAllDocuments } from 'yaml';
import { launch } from '../support/processes.js';
import { program } from '../support/programs.js';

export const CHART = 'helm/outrider';
const binary = await program('helm', 'kubernetes-helm');

export const helm = (args, values = {}) =>
  launch(binary, [...args, '--values', '-'], { input: JSON.stringify(values) }).ended;

/** The chart's objects. It rejects with Helm's own message. */
export async function render(values, release = 'demo') {
  const { code, stdout, stderr } = await helm(['template', release, CHART, '--namespace', 'models'], values);
  if (code !== 0) throw new Error(stderr);
  return parseAllDocuments(stdout).flatMap((document) => {
    if (document.errors.length > 0) throw document.errors[0];
    return document.toJS() ?? [];
  });
}

export const selects = (selector, labels) => Object.entries(selector).every(([name, value]) => labels[name] === value);
export const ofKind = (objects, ...kinds) => objects.filter(({ kind }) => kinds.includes(kind));

/** The pods that the controllers would make, and the test's. */
export function podsOf(objects) {
  const made = ofKind(objects, 'Deployment', 'StatefulSet').flatMap(({ metadata, spec }) =>
    Array.from({ length: spec.replicas ?? 1 }, (_, ordinal) => ({
      name: `${metadata.name}-${ordinal}`,
      labels: spec.template.metadata.labels,
      spec: spec.template.spec,
      subdomain: spec.serviceName,
      claims: spec.volumeClaimTemplates?.map((claim) => claim.metadata.name) ?? [],
    })),
  );
  const bare = ofKind(objects, 'Pod').map(({ metadata: { name, labels }, spec }) => ({
    name,
    labels,
    spec,
    claims: [],
  }));
  return [...made, ...bare].map((pod) => ({
    ...pod,
    container: pod.spec.containers[0],
    component: pod.labels['app.kubernetes.io/component'],
  }));
}
