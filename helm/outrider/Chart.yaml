apiVersion: v2
name: outrider
description: Speculative decoding as a service, with the drafter and the target on devices of their own
type: application
version: 0.1.0
appVersion: 0.1.0
# For the sleep before a coordinator stops.
kubeVersion: ">=1.30.0-0"
