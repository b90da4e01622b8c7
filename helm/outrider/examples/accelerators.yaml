# The target on an NVIDIA GPU, and a small drafter on a Qualcomm NPU.
model: Qwen/Qwen3-8B
precision: f16
startupSeconds: 3600
cache: { size: 80Gi }
target:
  device: cuda
  runtimeClassName: nvidia
  resources:
    requests: { cpu: 4, memory: 48Gi }
    limits: { cpu: 4, memory: 48Gi, nvidia.com/gpu: 1 }
  nodeSelector: { nvidia.com/gpu.present: "true" }
  tolerations:
    - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
draft:
  drafter: Qwen/Qwen3-0.6B
  device: qnn
  options: { draft-precision: f16 }
  # qnn needs your own build of ONNX Runtime, and so an image of your own. Your device plugin names the resource.
  image: { repository: outrider-qnn }
  resources:
    requests: { cpu: 2, memory: 8Gi, ephemeral-storage: 24Gi }
    limits: { cpu: 2, memory: 8Gi, example.com/npu: 1 }
  nodeSelector: { kubernetes.io/arch: arm64 }
  tolerations:
    - { key: example.com/npu, operator: Exists, effect: NoSchedule }
