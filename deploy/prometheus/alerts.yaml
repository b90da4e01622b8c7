# Tune these thresholds to your load. Every coordinator reports the whole cluster's queue and workers, so the rules on
# those metrics take the maximum over coordinators.
groups:
  - name: outrider
    rules:
      - alert: OutriderAbsent
        expr: absent(outrider_num_workers)
        for: 5m
        labels: { severity: critical }
        annotations: { summary: No coordinator is being scraped. }
      - alert: OutriderNoTarget
        expr: max by (job, model_name) (outrider_num_workers{role="target"}) == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.model_name }} has no target worker, so no request can run." }
      - alert: OutriderRedisUnreachable
        # Without Redis the queue's depth is NaN, which is the only value that differs from itself.
        expr: outrider_num_requests_waiting != outrider_num_requests_waiting
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot reach Redis." }
      - alert: OutriderErrors
        expr: sum by (job, model_name) (rate(outrider_request_errors_total{code=~"INTERNAL|UNAVAILABLE"}[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Calls to {{ $labels.model_name }} are failing on the server's side." }
      - alert: OutriderDrafterLost
        expr: >-
          max by (job, model_name) (outrider_num_workers{role="draft"}) == 0
          and max by (job, model_name) (max_over_time(outrider_num_workers{role="draft"}[1d])) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.model_name }} has lost its draft workers, and decodes plainly." }
      - alert: OutriderQueueBacklog
        expr: max by (job, model_name) (outrider_num_requests_waiting) > 32
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} requests are waiting for {{ $labels.model_name }}; add targets." }
      - alert: OutriderSlowFirstToken
        expr: histogram_quantile(0.95, sum by (job, model_name, le) (rate(outrider_time_to_first_token_seconds_bucket[10m]))) > 10
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "One request in twenty waits over 10 s for a first token of {{ $labels.model_name }}." }
      - alert: OutriderPreempting
        expr: max by (job, worker) (rate(outrider_num_preemptions_total[10m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          { summary: "{{ $labels.worker }} is short of KV memory; raise --kv-cache-mb, or lower --max-batch." }
      - alert: OutriderTargetsFailing
        expr: sum by (job, model_name) (increase(outrider_failovers_total[15m])) > 32
        labels: { severity: warning }
        annotations: { summary: "Sequences of {{ $labels.model_name }} keep moving from targets that fail." }
