apiVersion: apps/v1
kind: Deployment
metadata:
  name: beacon
spec:
  # Otherwise each apply would undo the autoscaler's choice.
  replicas: null
