apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: beacon
  labels:
    # By default, kube-prometheus-stack takes only what is labelled with its Helm release's name.
    release: kube-prometheus-stack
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
  labels:
    release: kube-prometheus-stack
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: beacon-quantize
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
