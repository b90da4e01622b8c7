{{- range $component, $role := pick .Values "coordinator" "target" "draft" }}
{{- if and (not (kindIs "invalid" $role.maxUnavailable)) (or (ne $component "draft") (include "outrider.drafting" $)) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "outrider.metadata" (list $ $component $component) | nindent 2 }}
spec:
  maxUnavailable: {{ toJson $role.maxUnavailable }}
  {{- /* A pod that is unready because it lacks a target or a shard must not block a node's drain. */}}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "outrider.selector" (list $ $component) | nindent 6 }}
{{- end }}
{{- end }}
