# Quantizes the model in the claim `models` through the Service. A pod that is lost is replaced, and
# the run resumes from what is on the volume.
apiVersion: batch/v1
kind: Job
metadata:
  name: beacon-quantize
spec:
  backoffLimit: 4
  # Two pods must not write one output at once.
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
            status: "True"
  template:
    metadata:
      labels:
        app.kubernetes.io/name: beacon-quantize
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Otherwise each mount walks the whole volume to set its files' group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: quantize
          image: beacon:0.1.0
          command: [beacon, quantize]
          args:
            - /models/input
            - --output=/models/output
            - --calibration=/models/calibration.txt
            - --bits=4
            - --server=beacon:50051
            - --tls-ca=/etc/beacon/ca.crt
            - --token-file=/etc/beacon/token
            - --metrics-listen=0.0.0.0:9464
          ports:
            - name: metrics
              containerPort: 9464
          resources:
            requests:
              cpu: "8"
              memory: 32Gi
            limits:
              cpu: "8"
              memory: 32Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: models
              mountPath: /models
            # Compressed Parquet and Arrow files are unpacked here.
            - name: scratch
              mountPath: /tmp
            - name: credentials
              mountPath: /etc/beacon
              readOnly: true
      volumes:
        - name: models
          persistentVolumeClaim:
            claimName: models
        - name: scratch
          emptyDir: {}
        - name: credentials
          secret:
            secretName: beacon-credentials
            defaultMode: 0440
            # Not the server's key.
            items:
              - key: ca.crt
                path: ca.crt
              - key: token
                path: token
