apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: beacon
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: beacon
  endpoints:
    - port: metrics
      interval: 15s
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: beacon-quantize
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: beacon-quantize
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
