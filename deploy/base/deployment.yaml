apiVersion: apps/v1
kind: Deployment
metadata:
  name: beacon
  labels:
    app.kubernetes.io/name: beacon
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: beacon
  template:
    metadata:
      labels:
        app.kubernetes.io/name: beacon
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # A little above --drain-timeout.
      terminationGracePeriodSeconds: 330
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: beacon
      containers:
        - name: server
          image: beacon:0.1.0
          # Threads and the memory budget follow the limits below.
          args:
            - --listen=0.0.0.0:50051
            - --metrics-listen=0.0.0.0:9464
            - --tls-cert=/etc/beacon/tls.crt
            - --tls-key=/etc/beacon/tls.key
            - --token-file=/etc/beacon/token
            - --drain-timeout=5m
            - --log-format=json
          ports:
            - name: grpc
              containerPort: 50051
            - name: metrics
              containerPort: 9464
          resources:
            requests:
              cpu: "4"
              memory: 16Gi
            limits:
              cpu: "4"
              memory: 16Gi
          startupProbe:
            httpGet:
              path: /livez
              port: metrics
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet:
              path: /livez
              port: metrics
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 5
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # The whole folder: a subPath would not follow changes to the Secret.
            - name: credentials
              mountPath: /etc/beacon
              readOnly: true
      volumes:
        - name: credentials
          secret:
            secretName: beacon-credentials
            defaultMode: 0440
