apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../job
  - network.yaml
patches:
  - path: job.yaml
