# Four pods share the calibration samples. The claim `models` must be ReadWriteMany. To use another
# number, change `completions`, `parallelism` and --ranks together.
apiVersion: batch/v1
kind: Job
metadata:
  name: beacon-quantize
spec:
  completionMode: Indexed
  completions: 4
  parallelism: 4
  # One lost pod ends the others too, and each counts as a failure.
  backoffLimit: 19
  template:
    spec:
      subdomain: beacon-quantize
      containers:
        - name: quantize
          args:
            - /models/input
            - --output=/models/output
            - --calibration=/models/calibration.txt
            - --bits=4
            - --server=beacon:50051
            - --tls-ca=/etc/beacon/ca.crt
            - --token-file=/etc/beacon/token
            - --metrics-listen=0.0.0.0:9464
            - --ranks=4
            - --rank=$(JOB_COMPLETION_INDEX)
            - --rendezvous=beacon-quantize-0.beacon-quantize:29500
