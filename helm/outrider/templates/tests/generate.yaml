{{- $name := include "outrider.name" . }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "outrider.metadata" (list . "test" "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  {{- include "outrider.pod" (list . (pick .Values.coordinator "nodeSelector" "tolerations")) | nindent 2 }}
  containers:
    - name: test
      {{- include "outrider.image" (list . .Values.coordinator) | nindent 6 }}
      resources:
        requests: {cpu: 100m, memory: 128Mi}
        limits: {memory: 512Mi}
      command:
        - sh
        - -ec
        - |
          ask() { outrider generate "Once upon a time" --seed 1 --temperature 0.7 --max-tokens 24 --ignore-eos "$@"; }
          drafted=`ask`
          plain=`ask --draft none`
          printf 'Drafted: %s\nPlain: %s\n' "$drafted" "$plain"
          test -n "$plain"
          {{- /* Drafting can occasionally change the text of a quantised target that is not on a CPU, so that case is not compared. */}}
          {{- if or (hasPrefix "cpu" .Values.target.device) (hasPrefix "f" .Values.precision) }}
          test "$drafted" = "$plain"
          {{- end }}
      env:
        - {name: OUTRIDER_SERVER, value: "{{ $name }}:{{ .Values.service.grpcPort }}"}
        {{- include "outrider.secretVariable" (list "OUTRIDER_API_KEY" (include "outrider.authSecret" .) "api-key") | trim | nindent 8 }}
