# Prometheus rules, for a scrape job named "tropism".
groups:
  - name: tropism
    rules:
      - alert: TropismDown
        expr: up{job="tropism"} == 0
        for: 2m
        labels:
          severity: page
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      - alert: TropismFailing
        expr: sum by (instance) (increase(tropism_request_errors_total{cause=~"server|indoubt"}[10m])) > 0
        for: 0m
        labels:
          severity: page
        annotations:
          summary: "{{ $labels.instance }} has failed requests; read its log, check its disk and run `tropism verify`"
      - alert: TropismUnavailable
        expr: sum by (instance) (rate(tropism_request_errors_total{cause="unavailable"}[2m])) > 0
        for: 5m
        labels:
          severity: page
        annotations:
          summary: "{{ $labels.instance }} has no majority, no live copy of a shard, or too little memory for its queries"
      - alert: TropismNoLeader
        expr: sum by (job) (tropism_cluster_is_leader) == 0 and max by (job) (tropism_cluster_nodes) > 0
        for: 1m
        labels:
          severity: page
        annotations:
          summary: "The cluster has no leader"
      - alert: TropismPeerDown
        expr: tropism_cluster_nodes_down > 0
        for: 5m
        labels:
          severity: ticket
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $value }} of its peers"
      - alert: TropismSick
        expr: tropism_cluster_is_sick > 0
        for: 2m
        labels:
          severity: ticket
        annotations:
          summary: "{{ $labels.instance }} is damaged or cannot write to its disk; `tropism cluster` says which"
      - alert: TropismRebuilt
        expr: increase(tropism_rebuilds_total[1h]) > 0
        for: 0m
        labels:
          severity: ticket
        annotations:
          summary: "The shards of a dead or sick node were rebuilt on the others; bring it back, or remove it"
      - alert: TropismRepaired
        expr: increase(tropism_repairs_total[1h]) > 0
        for: 0m
        labels:
          severity: ticket
        annotations:
          summary: "A node's store was repaired from the other copies; read its log and check its disk"
      - alert: TropismShardsAtRisk
        expr: min by (job) (tropism_shards_at_risk) > 0
        for: 30m
        labels:
          severity: page
        annotations:
          summary: "{{ $value }} shards have too few sound copies, and have not been rebuilt"
      - alert: TropismLagging
        expr: tropism_cluster_lag > 1000
        for: 5m
        labels:
          severity: ticket
        annotations:
          summary: "{{ $labels.instance }} is {{ $value }} entries behind"
      - alert: TropismUnbalanced
        expr: tropism_shards_moving > 0
        for: 2h
        labels:
          severity: ticket
        annotations:
          summary: "{{ $value }} copies of shards are still to be made"
      - alert: TropismSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(tropism_request_seconds_bucket{kind="query"}[10m]))) > 3
        for: 15m
        labels:
          severity: ticket
        annotations:
          summary: "One query in a hundred takes over 3 s on {{ $labels.instance }}; the log names the slowest"
      - alert: TropismTablesChurn
        expr: increase(tropism_adapt_decisions_total{action="evicted"}[1h]) > 200
        for: 1h
        labels:
          severity: ticket
        annotations:
          summary: "{{ $labels.instance }} keeps evicting derived tables; raise adapt-budget"
      - alert: TropismDiskSparse
        expr: tropism_disk_bytes > 5 * tropism_live_bytes and tropism_disk_bytes > 1e10
        for: 6h
        labels:
          severity: ticket
        annotations:
          summary: "The files of {{ $labels.instance }} are five times its data; read its log"
      - alert: TropismMaintenanceFailing
        expr: increase(tropism_maintenance_failures_total[10m]) > 0
        for: 10m
        labels:
          severity: page
        annotations:
          summary: "{{ $labels.instance }} cannot merge commits or reclaim space; check its disk"
      - alert: TropismOverloaded
        expr: rate(tropism_overloads_total[5m]) > 0
        for: 10m
        labels:
          severity: ticket
        annotations:
          summary: "{{ $labels.instance }} refuses requests at max-queries or max-connections"
