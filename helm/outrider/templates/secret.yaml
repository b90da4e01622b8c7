{{- $kept := (lookup "v1" "Secret" .Release.Namespace (include "outrider.name" .)).data | default dict }}
{{- $data := dict }}
{{- if not .Values.auth.existingSecret }}
  {{- with .Values.auth }}
    {{- range $key, $given := dict "api-key" .apiKey "cluster-secret" .clusterSecret "redis-password" .redisPassword }}
      {{- $_ := set $data $key (b64enc $given | default (get $kept $key) | default (randAlphaNum 40 | b64enc)) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- with .Values.hub.token }}{{ $_ := set $data "token" (b64enc .) }}{{ end }}
{{- with .Values.redis.url }}{{ $_ := set $data "url" (b64enc .) }}{{ end }}
{{- if $data }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "outrider.metadata" (list . "" "") | nindent 2 }}
data:
  {{- toYaml $data | nindent 2 }}
{{- end }}
