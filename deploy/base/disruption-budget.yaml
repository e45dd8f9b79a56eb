apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: beacon
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: beacon
