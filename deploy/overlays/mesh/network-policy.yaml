apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: beacon
spec:
  # The mesh's proxy, which runs in the server's pod, must find and reach its control plane.
  egress:
    - ports:
        - port: 53
          protocol: UDP
        - port: 53
          protocol: TCP
    - to:
        - namespaceSelector:
            matchExpressions:
              - key: kubernetes.io/metadata.name
                operator: In
                values: [istio-system, linkerd]
