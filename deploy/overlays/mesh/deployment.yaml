# For a service mesh that encrypts connections and decides who may call. The server does neither.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: beacon
spec:
  template:
    spec:
      containers:
        - name: server
          args:
            - --listen=0.0.0.0:50051
            - --metrics-listen=0.0.0.0:9464
            - --insecure
            - --drain-timeout=5m
            - --log-format=json
          volumeMounts:
            - mountPath: /etc/beacon
              $patch: delete
      volumes:
        - name: credentials
          $patch: delete
