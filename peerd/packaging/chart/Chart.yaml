apiVersion: v2
name: cabdigest
description: nginx or Varnish replicas that act as one cache, and stay warm through a rollout
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.29.0-0" # for native sidecars
