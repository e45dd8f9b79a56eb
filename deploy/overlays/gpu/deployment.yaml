apiVersion: apps/v1
kind: Deployment
metadata:
  name: beacon
spec:
  # A new pod would wait for ever for a spare GPU, so an old one goes first.
  strategy:
    rollingUpdate:
      maxSurge: 0
      maxUnavailable: 1
  template:
    spec:
      tolerations:
        - key: nvidia.com/gpu
          operator: Exists
          effect: NoSchedule
      containers:
        - name: server
          image: beacon:0.1.0-cuda
          resources:
            requests:
              memory: 32Gi
            limits:
              memory: 32Gi
              nvidia.com/gpu: "1"
