{{/* It takes the root, a component and its values. A change of a secret that the pod runs on restarts it. */}}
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

{{/* It takes the root and a role's values. */}}
{{- define "outrider.pod" -}}
{{- $root := index . 0 -}}
automountServiceAccountToken: false
{{- /* A Service called outrider would set OUTRIDER_PORT. */}}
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

{{/* It takes the root, and whether the pod has a claim of its own for the cache. */}}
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

{{/* It takes a volume's name, and values with a size and a storageClass. */}}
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
