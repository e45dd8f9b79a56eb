# For `promtool test rules`. Each alert is silent on a healthy replica, and fires on its own fault.
rule_files: [rules.yaml]
evaluation_interval: 1m
tests:
  - name: a healthy replica under load
    interval: 1m
    input_series:
      - {series: 'up{job="beacon"}', values: 1x70}
      - {series: 'beacon_device_healthy{device="cpu"}', values: 1x70}
      - {series: 'beacon_jobs_total{outcome="ok"}', values: 0+60x70}
      - {series: 'beacon_jobs_total{outcome="invalid"}', values: 0+5x70}
      - {series: 'beacon_jobs_total{outcome="failed"}', values: 3x70}
      - {series: 'beacon_jobs_total{outcome="unauthenticated"}', values: 0x60 2x10}
      - {series: beacon_jobs_queued, values: 0x60 9 9 0x8}
      - {series: beacon_jobs_running, values: 2x70}
      - {series: beacon_channels_done_total, values: 0+1000x70}
      - {series: process_resident_memory_bytes, values: 8500000000x70}
      - {series: 'beacon_memory_budget_bytes{device="cpu"}', values: 8000000000x70}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[70m])
        eval_time: 70m
        exp_samples: []

  - name: every fault, with the replica gone from service discovery
    interval: 1m
    input_series:
      - {series: 'beacon_device_healthy{device="cuda:1"}', values: 0x70}
      - {series: 'beacon_jobs_total{outcome="failed"}', values: 0x60 1x10}
      - {series: 'beacon_jobs_total{outcome="too_large"}', values: 0x60 1x10}
      - {series: 'beacon_jobs_total{outcome="unauthenticated"}', values: 0+2x70}
      - {series: beacon_jobs_queued, values: 4x70}
      - {series: beacon_jobs_running, values: 1x70}
      - {series: beacon_channels_done_total, values: 500x70}
      - {series: process_resident_memory_bytes, values: 9500000000x70}
      - {series: 'beacon_memory_budget_bytes{device="cpu"}', values: 8000000000x70}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="BeaconDown"}', value: 1}
          - {labels: '{alertname="BeaconDeviceLost"}', value: 1}
          - {labels: '{alertname="BeaconJobsFailing"}', value: 1}
          - {labels: '{alertname="BeaconJobsTooLarge"}', value: 1}
          - {labels: '{alertname="BeaconSaturated"}', value: 1}
          - {labels: '{alertname="BeaconStalled"}', value: 1}
          - {labels: '{alertname="BeaconMemoryOverBudget"}', value: 1}
          - {labels: '{alertname="BeaconTokensRefused"}', value: 1}
