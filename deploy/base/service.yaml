apiVersion: v1
kind: Service
metadata:
  name: beacon
  labels:
    app.kubernetes.io/name: beacon
spec:
  # Headless: the name resolves to every ready pod, and clients spread their jobs themselves.
  clusterIP: None
  selector:
    app.kubernetes.io/name: beacon
  ports:
    - name: grpc
      port: 50051
      targetPort: grpc
    - name: metrics
      port: 9464
      targetPort: metrics
