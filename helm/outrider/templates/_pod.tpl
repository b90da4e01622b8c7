{{/* A pod's annotations and labels. Arguments: the root context, the component and its values.
The checksum restarts the pod when a secret that it uses changes in the values. */}}
{{- define "outrider.podMetadata" -}}
{{- $root := index . 0 -}}
{{- $role := index . 2 -}}
{{- $values := $root.Values -}}
{{- $secrets := list $values.auth.redisPassword -}}
{{- if ne (index . 1) "redis" }}{{ $secrets = append $secrets (list $values.auth.clusterSecret $values.redis.url) }}{{ end -}}
{{- if eq (index . 1) "coordinator" }}{{ $secrets = append $secrets $values.auth.apiKey }}{{ end -}}
annotations:
  checksum/secrets: {{ toJson $secrets | sha256sum | quote }}
  {{- with $role.podAnnotations }}{{ toYaml . | nindent 2 }}{{ end }}
labels:
  {{- include "outrider.selector" . | nindent 2 }}
  {{- with $role.podLabels }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}

{{/* The pod spec fields that all roles share. Arguments: the root context and a role's values. */}}
{{- define "outrider.pod" -}}
{{- $root := index . 0 -}}
automountServiceAccountToken: false
{{- /* With service links, a Service called outrider would set OUTRIDER_PORT, which Outrider reads as --port. */}}
enableServiceLinks: false
securityContext: {{ toJson $root.Values.podSecurityContext }}
terminationGracePeriodSeconds: {{ add $root.Values.drainSeconds 15 }}
{{- with $root.Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- $placing := pick (index . 1) "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" "runtimeClassName" "priorityClassName" }}
{{- range $field, $value := $placing }}
{{- with $value }}
{{ $field }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{/* A pod's volumes. Arguments: the root context, and whether the pod has a claim of its own for the cache. */}}
{{- define "outrider.volumes" -}}
{{- $values := (index . 0).Values -}}
- {name: tmp, emptyDir: {}}
{{- if $values.cache.existingClaim }}
- name: cache
  persistentVolumeClaim: {claimName: {{ quote $values.cache.existingClaim }}}
{{- else if not (index . 1) }}
- {name: cache, emptyDir: {}}
{{- end }}
{{- range $values.extraVolumes }}
- {{ toJson . }}
{{- end }}
{{- end }}

{{/* A StatefulSet's volume claim. Arguments: the volume's name, and values with a size and a storageClass. */}}
{{- define "outrider.claim" -}}
volumeClaimTemplates:
  - metadata: {name: {{ index . 0 }}}
    spec:
      accessModes: [ReadWriteOnce]
      resources:
        requests: {storage: {{ (index . 1).size }}}
      {{- with (index . 1).storageClass }}
      storageClassName: {{ quote . }}
      {{- end }}
{{- end }}
