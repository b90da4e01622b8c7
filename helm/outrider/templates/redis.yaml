{{- if .Values.redis.bundled }}
{{- $role := .Values.redis }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "outrider.metadata" (list . "redis" "redis") | nindent 2 }}
spec:
  replicas: 1
  serviceName: {{ include "outrider.name" . }}-redis
  selector:
    matchLabels:
      {{- include "outrider.selector" (list . "redis") | nindent 6 }}
  template:
    metadata:
      {{- include "outrider.podMetadata" (list . "redis" $role) | nindent 6 }}
    spec:
      {{- include "outrider.pod" (list . $role) | nindent 6 }}
      containers:
        - name: redis
          image: {{ quote $role.image }}
          securityContext: {{ toJson .Values.securityContext }}
          resources: {{ toJson $role.resources }}
          command: [redis-server]
          args: [
            --bind, $(POD_IP), --requirepass, $(REDISCLI_AUTH), --dir, /data, --save, "",
            --appendonly, {{ ternary "yes" "no" $role.persistent | quote }},
            --maxmemory, {{ $role.maxMemory }}, --maxmemory-policy, noeviction
          ]
          env:
            {{- include "outrider.podAddress" "POD_IP" | trim | nindent 12 }}
            {{- include "outrider.secretVariable" (list "REDISCLI_AUTH" (include "outrider.authSecret" .) "redis-password") | trim | nindent 12 }}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            exec:
              command: [sh, -c, 'redis-cli -h "$POD_IP" ping | grep -q PONG']
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            tcpSocket: {port: redis}
          volumeMounts:
            - {name: data, mountPath: /data}
      {{- if not $role.persistent }}
      volumes:
        - {name: data, emptyDir: {}}
      {{- end }}
  {{- if $role.persistent }}
  {{- include "outrider.claim" (list "data" $role) | nindent 2 }}
  {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "outrider.metadata" (list . "redis" "redis") | nindent 2 }}
spec:
  selector:
    {{- include "outrider.selector" (list . "redis") | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
{{- end }}
