# Each rank calibrates and solves on its own GPU, so it needs neither the servers nor the Secret.
apiVersion: batch/v1
kind: Job
metadata:
  name: beacon-quantize
spec:
  template:
    spec:
      tolerations:
        - key: nvidia.com/gpu
          operator: Exists
          effect: NoSchedule
      containers:
        - name: quantize
          image: beacon:0.1.0-cuda
          # Both devices are named, so that a pod which cannot use its GPU fails at once.
          args:
            - /models/input
            - --output=/models/output
            - --calibration=/models/calibration.txt
            - --bits=4
            - --device=cuda
            - --devices=gpus
            - --metrics-listen=0.0.0.0:9464
            - --ranks=4
            - --rank=$(JOB_COMPLETION_INDEX)
            - --rendezvous=beacon-quantize-0.beacon-quantize:29500
          resources:
            requests:
              memory: 64Gi
            limits:
              memory: 64Gi
              nvidia.com/gpu: "1"
          volumeMounts:
            - mountPath: /etc/beacon
              $patch: delete
      volumes:
        - name: credentials
          $patch: delete
