{{- if .Values.networkPolicy.enabled }}
{{- $ports := .Values.ports }}
{{- /* For each component, its ports and the components that call them. */}}
{{- $rules := dict
  "target" (list (list $ports.worker "coordinator" "draft") (list $ports.shard "target"))
  "draft" (list (list $ports.worker "coordinator"))
}}
{{- if .Values.redis.bundled }}{{ $_ := set $rules "redis" (list (list 6379 "coordinator" "target" "draft")) }}{{ end }}
{{- range $component, $allowed := $rules }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "outrider.metadata" (list $ $component $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "outrider.selector" (list $ $component) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- range $allowed }}
    - ports:
        - port: {{ first . }}
      from:
        {{- range rest . }}
        - podSelector:
            matchLabels:
              {{- include "outrider.selector" (list $ .) | nindent 14 }}
        {{- end }}
    {{- end }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "outrider.metadata" (list . "coordinator" "coordinator") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "outrider.selector" (list . "coordinator") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: {{ $ports.http }}
        - port: {{ $ports.grpc }}
      {{- with .Values.networkPolicy.clients }}
      from:
        - podSelector:
            matchLabels:
              {{- include "outrider.selector" (list $ "test") | nindent 14 }}
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
