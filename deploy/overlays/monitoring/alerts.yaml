# docs/operations.md says what to do about each. Without the Prometheus operator, `spec` is a rule
# file as it stands.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: beacon
  labels:
    # By default, kube-prometheus-stack takes only what is labelled with its Helm release's name.
    release: kube-prometheus-stack
spec:
  groups:
    - name: beacon
      rules:
        - alert: BeaconDown
          expr: (sum(up{job="beacon"}) or vector(0)) < 1
          for: 3m
          labels:
            severity: critical
          annotations:
            summary: No replica is up, and clients give up after five minutes.
        - alert: BeaconDeviceLost
          expr: beacon_device_healthy < 1
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.instance }} has taken {{ $labels.device }} out."
        - alert: BeaconJobsFailing
          expr: sum(increase(beacon_jobs_total{outcome="failed"}[15m])) > 0
          labels:
            severity: warning
          annotations:
            summary: Jobs are ending in internal errors.
        - alert: BeaconJobsTooLarge
          expr: sum(increase(beacon_jobs_total{outcome="too_large"}[15m])) > 0
          labels:
            severity: warning
          annotations:
            summary: Jobs need more memory than a replica has.
        - alert: BeaconSaturated
          expr: avg(avg_over_time(beacon_jobs_queued[5m])) > 1
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Jobs keep waiting for memory.
        - alert: BeaconStalled
          expr: min_over_time(beacon_jobs_running[30m]) * (rate(beacon_channels_done_total[30m]) == bool 0) > 0
          for: 30m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.instance }} has jobs but finishes no channel."
        - alert: BeaconMemoryOverBudget
          expr: process_resident_memory_bytes / ignoring(device) (beacon_memory_budget_bytes{device="cpu"} + 2^30) > 1
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.instance }} holds over 1 GiB more than its memory budget."
        - alert: BeaconTokensRefused
          expr: sum(increase(beacon_jobs_total{outcome="unauthenticated"}[15m])) > 10
          labels:
            severity: info
          annotations:
            summary: Callers keep presenting no token or a wrong one.
