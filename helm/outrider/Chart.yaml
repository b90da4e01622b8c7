apiVersion: v2
name: outrider
description: Speculative decoding as a service, with the drafter and the target on devices of their own
type: application
version: 0.1.0
appVersion: 0.1.0
# The coordinator's preStop hook uses the sleep action, which needs Kubernetes 1.30.
kubeVersion: ">=1.30.0-0"
