# A small chat model on CPUs. Targets are added as the queue grows, which needs KEDA and the Prometheus operator.
model: HuggingFaceTB/SmolLM2-135M-Instruct
target:
  resources:
    requests: { cpu: 4, memory: 4Gi }
    limits: { cpu: 4, memory: 4Gi }
  autoscaling: { enabled: true, maxReplicas: 4 }
draft:
  resources:
    requests: { cpu: 2, memory: 3Gi }
    limits: { cpu: 2, memory: 3Gi }
autoscaler:
  kind: keda
  prometheusUrl: http://prometheus-operated.monitoring:9090
serviceMonitor:
  enabled: true
  labels: { release: kube-prometheus-stack }
