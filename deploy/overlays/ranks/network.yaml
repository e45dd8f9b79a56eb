# Gives the pods the names beacon-quantize-N.beacon-quantize.
apiVersion: v1
kind: Service
metadata:
  name: beacon-quantize
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: beacon-quantize
  ports:
    - name: rendezvous
      port: 29500
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: beacon-quantize
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: beacon-quantize
  policyTypes: [Ingress]
  ingress:
    # Ranks connect to each other on any port, with no credentials, so nothing else may reach them.
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: beacon-quantize
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: metrics
