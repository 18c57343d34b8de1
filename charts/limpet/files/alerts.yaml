groups:
  - name: limpet
    rules:
      - alert: LimpetHasNoLeader
        expr: absent(limpet_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No operator replica is the leader, so no step can start. Running steps continue.
      - alert: LimpetHistoryBlocked
        expr: max(limpet_history_blocked) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: NATS is unavailable or full, so no step can start. See the operator's log for the cause.
      - alert: LimpetArtifactStoreDown
        expr: max(limpet_artifact_store_up) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The artifact store does not answer, so steps that move files wait. Run `kubectl limpet doctor`.
      - alert: LimpetWorkersNotReady
        expr: sum by (namespace, pool) (limpet_workers{ready="false"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.namespace }}/{{ $labels.pool }} has workers that are not Ready and cannot run steps.
      - alert: LimpetMostlyCold
        expr: >-
          sum by (namespace, pool) (rate(limpet_warm_misses_total[30m]))
          > sum by (namespace, pool) (rate(limpet_warm_hits_total[30m]))
          and sum by (namespace, pool) (increase(limpet_cache_evictions_total[30m])) > 10
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.namespace }}/{{ $labels.pool }} has a low cache hit rate. Add workers, or raise cache.keys.
      - alert: LimpetGpusHeldIdle
        expr: >-
          sum by (namespace, pool) (rate(limpet_gpu_seconds_total{state="held_idle"}[1h]))
          > 0.5 * sum by (namespace, pool) (rate(limpet_gpu_seconds_total[1h]))
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Hard runs hold most GPUs of pool {{ $labels.namespace }}/{{ $labels.pool }} idle between steps.
