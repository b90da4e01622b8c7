# A hub id, or a folder that extraVolumes mounts.
model: openai-community/gpt2
# Change it when the files behind that name change, since running pods would refuse those that have the new ones.
modelVersion: ""
# The target's: f32, f16, q8 or q4.
precision: f32

# Build it from deploy/Dockerfile, and push it where the cluster can pull it.
image:
  repository: outrider
  # The chart's appVersion if empty. A role on cuda gets "-cuda" after it. tensorrt and qnn need an image of your own.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
# The start of every name; from the release's name if empty.
fullnameOverride: ""

auth:
  # Each is generated if it is empty, and kept through upgrades.
  apiKey: ""
  clusterSecret: ""
  redisPassword: ""
  # A Secret of your own in their place, with api-key, cluster-secret and, for the bundled Redis, redis-password.
  existingSecret: ""
  # A Secret whose "keys" holds more API keys, one a line.
  moreKeysSecret: ""

hub:
  # For gated models; or a Secret whose "token" holds it.
  token: ""
  existingSecret: ""
  # A mirror's URL.
  endpoint: ""

# Downloaded and converted models. A pod that has no claim gets an emptyDir, and fills it at every start.
cache:
  # A ReadWriteMany claim for all pods to share.
  existingClaim: ""
  # Otherwise, a claim for each target pod.
  persistent: true
  size: 20Gi
  storageClass: ""

# How long a pod may take to download, convert and load a model, and to find Redis and its shards.
startupSeconds: 1800
# How long running requests get when a pod is stopped. Those that are left move to other pods.
drainSeconds: 20

# Those of the containers.
ports:
  http: 8000
  grpc: 50051
  worker: 50052
  shard: 50061
  health: 8001

coordinator:
  replicas: 2
  # "::" in an IPv6 cluster.
  host: 0.0.0.0
  # More flags, without their dashes, such as {rate-limit: 600, log-prompts: true}. See docs/options.md.
  options: {}
  # Its own repository or tag.
  image: {}
  resources:
    requests: { cpu: 250m, memory: 384Mi }
    limits: { memory: 1Gi }
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  runtimeClassName: ""
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  env: []
  # Null for no budget.
  maxUnavailable: 1

target:
  # How many copies of the model; with shards, how many groups.
  replicas: 1
  device: cpu
  # Shards in each group.
  tensorParallel: 1
  # If true, each group is a StatefulSet with a pod for each shard. If false, a group's shards share one pod.
  podPerShard: true
  # With RollingUpdate, all such groups restart at once. With OnDelete you delete their pods, a group at a time.
  updateStrategy: RollingUpdate
  # In each shard. 0 shares out the whole cores of the CPU limit.
  threads: 0
  maxBatch: 16
  options: {}
  image: {}
  # Of one pod. Put a GPU or an NPU among the limits.
  resources:
    requests: { cpu: 2, memory: 3Gi }
    limits: { cpu: 2, memory: 3Gi }
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  runtimeClassName: ""
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  env: []
  maxUnavailable: 1
  autoscaling:
    enabled: false
    minReplicas: 1
    maxReplicas: 4
    # It adds replicas when there are more requests than these for each.
    waitingPerReplica: 4
    runningPerReplica: 12

draft:
  # 0 for plain decoding.
  replicas: 1
  # As --draft names it. Targets load the other half of a trained one only if their options name it as "speculator".
  drafter: auto
  device: cpu
  threads: 0
  options: {}
  image: {}
  resources:
    requests: { cpu: 1, memory: 3Gi }
    limits: { cpu: 1, memory: 3Gi }
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  runtimeClassName: ""
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  env: []
  maxUnavailable: 1
  autoscaling:
    enabled: false
    minReplicas: 1
    maxReplicas: 4
    waitingPerReplica: 8
    runningPerReplica: 12

autoscaler:
  # "hpa" needs an adapter that offers the metrics as external ones. "keda" asks Prometheus itself.
  kind: hpa
  prometheusUrl: ""
  # A new worker is slow to start, so one is kept this long after it was last needed.
  scaleDownSeconds: 600

redis:
  # If false, give url, or a Secret whose "url" holds it.
  bundled: true
  url: ""
  existingSecret: ""
  image: redis:7.2-alpine
  # Keeps detached requests through a restart.
  persistent: true
  size: 2Gi
  storageClass: ""
  # Keep it well under the memory limit. Once it is reached, new requests fail and none is evicted.
  maxMemory: 256mb
  resources:
    requests: { cpu: 100m, memory: 128Mi }
    limits: { memory: 512Mi }
  nodeSelector: {}
  tolerations: []
  affinity: {}

service:
  type: ClusterIP
  httpPort: 8000
  grpcPort: 50051
  annotations: {}

# Each is made if it has a host. The annotations are those of ingress-nginx, which carries gRPC only with a tlsSecret.
ingress:
  className: ""
  http:
    host: ""
    tlsSecret: ""
    annotations:
      nginx.ingress.kubernetes.io/proxy-buffering: "off"
      nginx.ingress.kubernetes.io/proxy-read-timeout: "3600"
      nginx.ingress.kubernetes.io/proxy-body-size: 5m
  grpc:
    host: ""
    tlsSecret: ""
    annotations:
      nginx.ingress.kubernetes.io/backend-protocol: GRPC
      nginx.ingress.kubernetes.io/proxy-read-timeout: "3600"
      nginx.ingress.kubernetes.io/proxy-send-timeout: "3600"
      nginx.ingress.kubernetes.io/proxy-body-size: "0"

# Workers and Redis take calls only from this release's pods.
networkPolicy:
  enabled: true
  # NetworkPolicy peers that may call coordinators; anyone if empty. Include the ingress controller and Prometheus.
  clients: []

serviceMonitor:
  enabled: false
  interval: 15s
  # Those that your Prometheus selects by: for kube-prometheus-stack, its release.
  labels: {}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 1000
  runAsGroup: 1000
  fsGroup: 1000
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: { drop: [ALL] }

# For every pod that runs Outrider: OTEL_EXPORTER_OTLP_ENDPOINT, say, or a volume with a model.
env: []
extraVolumes: []
extraVolumeMounts: []
