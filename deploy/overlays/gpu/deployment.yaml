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
          # The base's, and --devices: a pod that cannot use its GPU must fail, not solve on the CPU.
          args:
            - --listen=0.0.0.0:50051
            - --metrics-listen=0.0.0.0:9464
            - --tls-cert=/etc/beacon/tls.crt
            - --tls-key=/etc/beacon/tls.key
            - --token-file=/etc/beacon/token
            - --drain-timeout=5m
            - --log-format=json
            - --devices=gpus
          resources:
            requests:
              memory: 32Gi
            limits:
              memory: 32Gi
              nvidia.com/gpu: "1"
