apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: beacon
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: beacon
  minReplicas: 1
  maxReplicas: 8
  metrics:
    # Weights, since a channel's cost varies with its width. The target is one 4096x4096 layer.
    - type: Pods
      pods:
        metric:
          name: beacon_weights_outstanding
        target:
          type: AverageValue
          averageValue: 16M
  behavior:
    # A client calibrates between its jobs, so a busy replica is often idle for a while.
    scaleDown:
      stabilizationWindowSeconds: 600
