# For `promtool test rules`. Each alert is quiet at one time, and fires at a later.
rule_files: [../deploy/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'stagger_stream_recording{stream="door"}', values: 1 1 0 1 0 0 0}
    alert_rule_test:
      - {eval_time: 2m, alertname: StaggerCameraSilent}
      - eval_time: 6m
        alertname: StaggerCameraSilent
        exp_alerts:
          - exp_labels: {stream: door, severity: critical}
            exp_annotations:
              summary: "door is not recording; `stagger status` says why"
  - interval: 1m
    input_series:
      - {series: 'stagger_disk_up{path="/a"}', values: 1 1 0 0 0 0}
    alert_rule_test:
      - {eval_time: 3m, alertname: StaggerRedundancyLost}
      - eval_time: 5m
        alertname: StaggerRedundancyLost
        exp_alerts:
          - exp_labels: {path: /a, severity: critical}
            exp_annotations:
              summary: "/a is out of service or short of disks; `stagger status` says what to do"
  - interval: 1m
    input_series:
      - {series: 'stagger_stream_parity{stream="door"}', values: 1 1 1 0 0 0}
      - {series: 'stagger_stream_wanted_parity{stream="door"}', values: 1x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: StaggerRedundancyLost}
      - eval_time: 5m
        alertname: StaggerRedundancyLost
        exp_alerts:
          - exp_labels: {stream: door, severity: critical}
            exp_annotations:
              summary: "door is out of service or short of disks; `stagger status` says what to do"
  - interval: 1m
    input_series:
      - {series: 'stagger_disk_missed_deadlines_total{path="/a"}', values: 4 4 4 5}
    alert_rule_test:
      - {eval_time: 2m, alertname: StaggerDeadlinesMissed}
      - eval_time: 3m
        alertname: StaggerDeadlinesMissed
        exp_alerts:
          - exp_labels: {path: /a, severity: warning}
            exp_annotations:
              summary: "Disk /a has missed deadlines; check the drive and what else uses it"
  - interval: 1m
    input_series:
      - {series: 'stagger_stream_forecast_seconds{stream="door"}', values: 100x40 80x40}
      - {series: 'stagger_stream_keep_seconds{stream="door"}', values: 100x81}
    alert_rule_test:
      - {eval_time: 40m, alertname: StaggerRetentionShort}
      - eval_time: 80m
        alertname: StaggerRetentionShort
        exp_alerts:
          - exp_labels: {stream: door, severity: warning}
            exp_annotations:
              summary: "The disks will keep less of door than is asked; add a disk, or lower a rate"
  - interval: 1m
    input_series:
      - {series: 'stagger_node_up{node="n"}', values: 1 1 0 0 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: StaggerNodeDown}
      - eval_time: 4m
        alertname: StaggerNodeDown
        exp_alerts:
          - exp_labels: {node: n, severity: critical}
            exp_annotations:
              summary: "Node n does not answer; start it"
  - interval: 1m
    input_series:
      - {series: 'stagger_leader', values: 1 1 1 0 0 0}
    alert_rule_test:
      - {eval_time: 2m, alertname: StaggerNoLeader}
      - eval_time: 5m
        alertname: StaggerNoLeader
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No scheduler leads, or none can be scraped; start one, and check etcd"
