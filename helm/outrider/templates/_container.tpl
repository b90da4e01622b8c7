{{/* These take the root and a role's values. */}}
{{- define "outrider.image" -}}
{{- $root := index . 0 -}}
{{- $role := index . 1 -}}
{{- $suffix := ternary "-cuda" "" (hasPrefix "cuda" ($role.device | default "")) -}}
{{- $shared := $root.Values.image.tag | default $root.Chart.AppVersion -}}
{{- $tag := $role.image.tag | default (printf "%v%s" $shared $suffix) -}}
image: {{ printf "%s:%v" ($role.image.repository | default $root.Values.image.repository) $tag | quote }}
imagePullPolicy: {{ $role.image.pullPolicy | default $root.Values.image.pullPolicy }}
securityContext: {{ toJson $root.Values.securityContext }}
{{- end }}

{{- define "outrider.container" -}}
{{- $root := index . 0 -}}
{{- include "outrider.image" . }}
resources: {{ (index . 1).resources | default dict | toJson }}
terminationMessagePolicy: FallbackToLogsOnError
volumeMounts:
  - {name: cache, mountPath: /cache}
  - {name: tmp, mountPath: /tmp}
  {{- range concat $root.Values.extraVolumeMounts (slice . 2) }}
  - {{ toJson . }}
  {{- end }}
{{- end }}

{{/* Kubernetes would expand $(NAME) in it. */}}
{{- define "outrider.literal" -}}
{{ ternary (toJson .) (toString .) (kindIs "float64" .) | replace "$" "$$" | toJson }}
{{- end }}

{{/* A role's options as a list of flags, which unlike variables are refused if they are misspelt. */}}
{{- define "outrider.flags" -}}
{{- range $name, $value := .options }}
{{- if kindIs "bool" $value }}
{{- if $value }}
- --{{ $name }}
{{- end }}
{{- else }}
{{- range ternary $value (list $value) (kindIs "slice" $value) }}
- --{{ $name }}
- {{ include "outrider.literal" . }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* It takes a dict of variables. */}}
{{- define "outrider.variables" -}}
{{- range $name, $value := . }}
{{- if toString $value }}
- {name: {{ $name }}, value: {{ include "outrider.literal" $value }}}
{{- end }}
{{- end }}
{{- end }}

{{/* It takes a variable, a Secret and a key. */}}
{{- define "outrider.secretVariable" }}
- name: {{ index . 0 }}
  valueFrom:
    secretKeyRef: {name: {{ index . 1 | quote }}, key: {{ index . 2 }}}
{{- end }}

{{- define "outrider.podAddress" }}
- name: {{ . }}
  valueFrom:
    fieldRef: {fieldPath: status.podIP}
{{- end }}

{{/* What every role needs. The user's own variables come last, and so win. */}}
{{- define "outrider.env" -}}
{{- $root := index . 0 -}}
{{- $name := include "outrider.name" $root -}}
{{- $auth := include "outrider.authSecret" $root -}}
{{- with $root.Values }}
{{- /* A cluster refuses another model or precision, so an upgrade to one starts a new cluster. */}}
{{- $cluster := printf "%s.%s" $name (list $root.Release.Namespace .model .modelVersion .precision | toJson | sha256sum | trunc 8) }}
{{- include "outrider.variables" (dict
  "OUTRIDER_MODEL" .model
  "OUTRIDER_PRECISION" .precision
  "OUTRIDER_CLUSTER" $cluster
  "OUTRIDER_DRAIN_SECONDS" .drainSeconds
  "OUTRIDER_STARTUP_TIMEOUT" .startupSeconds
  "XDG_CACHE_HOME" "/cache"
  "HF_ENDPOINT" .hub.endpoint
) }}
{{- include "outrider.secretVariable" (list "OUTRIDER_CLUSTER_SECRET" $auth "cluster-secret") }}
{{- if or .hub.token .hub.existingSecret }}
{{- include "outrider.secretVariable" (list "HF_TOKEN" (.hub.existingSecret | default $name) "token") }}
{{- end }}
{{- if .redis.bundled }}
{{- include "outrider.secretVariable" (list "REDIS_PASSWORD" $auth "redis-password") }}
- {name: OUTRIDER_REDIS, value: "redis://:$(REDIS_PASSWORD)@{{ $name }}-redis:6379"}
{{- else }}
{{- include "outrider.secretVariable" (list "OUTRIDER_REDIS" (.redis.existingSecret | default $name) "url") }}
{{- end }}
{{- end }}
{{- range concat $root.Values.env (index . 1).env }}
- {{ toJson . }}
{{- end }}
{{- end }}

{{/* It takes a role's values and the processes in its pod. Rounding up would have spinning threads throttled. */}}
{{- define "outrider.threads" -}}
{{- $role := index . 0 -}}
{{- $limit := (($role.resources).limits).cpu | default "" | toString -}}
{{- if $role.threads -}}
{{ $role.threads }}
{{- else if $limit -}}
{{- $cores := divf (trimSuffix "m" $limit) (ternary 1000 1 (hasSuffix "m" $limit)) -}}
{{ divf $cores (index . 1) | floor | int | max 1 | min 256 }}
{{- end -}}
{{- end }}

{{/* It takes the root, a port and the route that says that it has started. */}}
{{- define "outrider.probes" -}}
startupProbe:
  httpGet: {path: {{ index . 2 }}, port: {{ index . 1 }}}
  periodSeconds: 5
  timeoutSeconds: 5
  failureThreshold: {{ divf (index . 0).Values.startupSeconds 5 | ceil | int }}
readinessProbe:
  httpGet: {path: /readyz, port: {{ index . 1 }}}
  periodSeconds: 5
  timeoutSeconds: 5
  failureThreshold: 2
livenessProbe:
  httpGet: {path: /healthz, port: {{ index . 1 }}}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
{{- end }}
