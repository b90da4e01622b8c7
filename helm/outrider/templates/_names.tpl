{{/* The prefix of every resource's name, kept short enough for a StatefulSet's pod names and revision label. */}}
{{- define "outrider.name" -}}
{{- $release := ternary .Release.Name (printf "%s-outrider" .Release.Name) (contains "outrider" .Release.Name) -}}
{{- $name := .Values.fullnameOverride | default $release -}}
{{- if gt (len $name) 38 }}{{ $name = printf "%s-%s" (trunc 31 $name | trimSuffix "-") (sha256sum $name | trunc 6) }}{{ end -}}
{{- $name -}}
{{- end }}

{{/* The labels that select a component's pods. Arguments: the root context and the component. */}}
{{- define "outrider.selector" -}}
{{- $root := index . 0 -}}
app.kubernetes.io/name: outrider
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
{{- with index . 1 }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{/* A resource's metadata. Arguments: the root context, the component, and the suffix of the resource's name. */}}
{{- define "outrider.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "outrider.name" $root }}{{ with index . 2 }}-{{ . }}{{ end }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "outrider.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
  helm.sh/chart: {{ $root.Chart.Name }}-{{ $root.Chart.Version }}
{{- end }}

{{- define "outrider.authSecret" -}}
{{ .Values.auth.existingSecret | default (include "outrider.name" .) }}
{{- end }}

{{/* "true" if the target is sharded with a pod for each shard, and otherwise empty. */}}
{{- define "outrider.grouped" -}}
{{ if and .Values.target.podPerShard (gt (int .Values.target.tensorParallel) 1) }}true{{ end }}
{{- end }}

{{/* "true" if the release has draft workers, and otherwise empty. */}}
{{- define "outrider.drafting" -}}
{{ if and (ne .Values.draft.drafter "none") (or .Values.draft.replicas .Values.draft.autoscaling.enabled) }}true{{ end }}
{{- end }}
