{{- /* Checks on the values that values.schema.json cannot express. */}}
{{- with .Values }}
  {{- $external := or .redis.url .redis.existingSecret }}
  {{- if and .redis.bundled $external }}
    {{- fail "redis.url and redis.existingSecret need redis.bundled=false" }}
  {{- else if not (or .redis.bundled $external) }}
    {{- fail "with redis.bundled=false, give redis.url or redis.existingSecret" }}
  {{- end }}
  {{- if and .auth.existingSecret (or .auth.apiKey .auth.clusterSecret .auth.redisPassword) }}
    {{- fail "auth.existingSecret takes the place of auth.apiKey, auth.clusterSecret and auth.redisPassword" }}
  {{- end }}
  {{- if and .target.autoscaling.enabled (include "outrider.grouped" $) }}
    {{- fail "an autoscaler cannot add StatefulSets; with shards, target.autoscaling needs target.podPerShard=false" }}
  {{- end }}
  {{- range $name, $role := pick . "target" "draft" }}
    {{- if $role.autoscaling.enabled }}
      {{- if gt (int $role.autoscaling.minReplicas) (int $role.autoscaling.maxReplicas) }}
        {{- fail (printf "%s.autoscaling.minReplicas is over its maxReplicas" $name) }}
      {{- else if and (eq $.Values.autoscaler.kind "keda") (not $.Values.autoscaler.prometheusUrl) }}
        {{- fail "autoscaler.kind=keda needs autoscaler.prometheusUrl" }}
      {{- end }}
    {{- end }}
  {{- end }}
  {{- range $name, $role := pick . "coordinator" "target" "draft" }}
    {{- range $flag, $_ := $role.options }}
      {{- if hasPrefix "tls-" $flag }}
        {{- fail (printf "%s.options.%s would fail the probes; end TLS at the ingress" $name $flag) }}
      {{- else if regexMatch "^(host|port|grpc-port|model|precision|redis|shards|tensor-parallel|cluster.*)$" $flag }}
        {{- fail (printf "%s.options.%s must agree with other pods; use the chart's own value, or env" $name $flag) }}
      {{- end }}
    {{- end }}
  {{- end }}
  {{- if and .ingress.http.host (eq .ingress.http.host .ingress.grpc.host) }}
    {{- fail "ingress.http.host and ingress.grpc.host must differ" }}
  {{- end }}
{{- end }}
