groups:
  - name: stagger
    rules:
      - alert: StaggerCameraSilent
        expr: stagger_stream_recording == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} is not recording; `stagger status` says why"
      - alert: StaggerRedundancyLost
        expr: stagger_disk_up == 0 or stagger_stream_parity < stagger_stream_wanted_parity
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.path }}{{ $labels.stream }} is out of service or short of disks; `stagger status` says what to do"
      - alert: StaggerDeadlinesMissed
        expr: increase(stagger_disk_missed_deadlines_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.path }} has missed deadlines; check the drive and what else uses it"
      - alert: StaggerRetentionShort
        expr: stagger_stream_forecast_seconds < stagger_stream_keep_seconds * 0.95
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The disks will keep less of {{ $labels.stream }} than is asked; add a disk, or lower a rate"
      - alert: StaggerNodeDown
        expr: stagger_node_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} does not answer; start it"
      # The others come from the leader, and fall silent without one.
      - alert: StaggerNoLeader
        expr: absent(stagger_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No scheduler leads, or none can be scraped; start one, and check etcd"
