{{- range $port, $route := pick .Values.ingress "http" "grpc" }}
{{- if $route.host }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "outrider.metadata" (list $ "coordinator" $port) | nindent 2 }}
  annotations: {{ toJson $route.annotations }}
spec:
  {{- with $.Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $route.tlsSecret }}
  tls:
    - hosts: [{{ quote $route.host }}]
      secretName: {{ quote . }}
  {{- end }}
  rules:
    - host: {{ quote $route.host }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ include "outrider.name" $ }}
                port: {name: {{ $port }}}
{{- end }}
{{- end }}
