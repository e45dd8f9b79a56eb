apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - alerts.yaml
  - monitors.yaml
configMapGenerator:
  - name: beacon-dashboard
    files:
      - dashboard.json
generatorOptions:
  disableNameSuffixHash: true
  labels:
    # What Grafana's dashboard sidecar looks for.
    grafana_dashboard: "1"
