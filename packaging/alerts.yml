# Example Prometheus alert rules. They expect each node to be a target of the job "avidp2p".
groups:
  - name: avidp2p
    rules:
      - alert: Avidp2pNodeDown
        expr: up{job="avidp2p"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Start its daemon, or leave its seats to be given to others."

      - alert: Avidp2pUnavailable
        expr: avidp2p_available == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches too few seats to read and write. `avidp2p status` names those that are missing."

      - alert: Avidp2pS3Unavailable
        expr: avidp2p_s3_available == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot serve its buckets. Its log says why; only one gateway at a time may have these keys."

      - alert: Avidp2pNoFailureTolerated
        expr: avidp2p_failures_tolerated <= 0 and avidp2p_available == 1
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "One more failure could stop the swarm or lose data. `avidp2p swarm ls` shows each node's fault."

      - alert: Avidp2pFailingAudits
        expr: avidp2p_concerns{kind="failing_audits"} > 0
        labels: {severity: critical}
        annotations:
          summary: "A node cannot show shares that it should have. `avidp2p swarm ls` names it: check its disk, or remove it."

      - alert: Avidp2pAdminAbsent
        expr: avidp2p_concerns{kind="admin_absent"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Seats should move, and cannot until the admin's node is started."

      - alert: Avidp2pGrowthStuck
        expr: avidp2p_generation_stage{stage=~"preparing|inheriting"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The swarm has been growing for an hour. `avidp2p swarm ls` says what it waits for."

      - alert: Avidp2pCannotStore
        expr: avidp2p_storing == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full or failing. `avidp2p status` says which."

      - alert: Avidp2pDatabaseSetAside
        expr: avidp2p_set_aside_databases > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} set a damaged database aside. Keep the folder until `avidp2p status` calls it disposable."

      - alert: Avidp2pNodeRunsTwice
        expr: avidp2p_duplicate_nodes > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Two daemons have one identity. `avidp2p status` on {{ $labels.instance }} names it: stop one of them."

      - alert: Avidp2pRebuildStuck
        expr: min_over_time(avidp2p_missing_shares[30m]) > 0 and increase(avidp2p_rebuilt_shares_total[30m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks shares and is fetching none. See its log and its free space."

      - alert: Avidp2pUnrecoverableShares
        expr: avidp2p_unrecoverable_shares > 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot rebuild some shares. `avidp2p status` lists their stripes."

      - alert: Avidp2pPeerLied
        expr: increase(avidp2p_lies_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} got replies that failed verification. `avidp2p status` names the sender: scrub or remove it."

      # Twice the default scrub_interval. A node that has never scrubbed counts from its start.
      - alert: Avidp2pScrubOverdue
        expr: time() - (avidp2p_last_scrub_timestamp_seconds > 0 or process_start_time_seconds) > 14 * 86400 and avidp2p_stripes > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has finished no scrub for two weeks. Raise scrub_rate, or run `avidp2p scrub`."

      - alert: Avidp2pAlmostFull
        expr: avidp2p_free_bytes < 0.1 * (avidp2p_free_bytes + avidp2p_share_bytes) and avidp2p_groups > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is over 90% full. Unpin data, raise its capacity, or add a node."

      - alert: Avidp2pRequestsFailing
        expr: |
          sum by (instance) (rate(avidp2p_http_requests_total{operation=~"put|get", code=~"5..|aborted"}[10m]))
            > 0.05 * sum by (instance) (rate(avidp2p_http_requests_total{operation=~"put|get"}[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of reads and writes fail on {{ $labels.instance }}. See its log."
