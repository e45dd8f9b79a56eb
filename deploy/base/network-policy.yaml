apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: beacon
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: beacon
  # No egress rule follows, because the server opens no connection.
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              beacon-client: "true"
      ports:
        - port: grpc
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: metrics
