# Prometheus alert rules to start from. docs/series.md explains the series.
#
# They assume a scrape at least once a minute. A window of 3 minutes then outlasts one missed scrape, and
# is short enough that single events do not add up to an alert.
groups:
  - name: taskwright
    rules:
      - alert: BreakerStaysOpen
        # The gauge `breaker_open` would stay up for a dead host that nobody calls any more.
        expr: sum by (job, executor) (rate(taskwright_refused_total{reason="circuit_open"}[3m])) > 0
        for: 10m
        annotations:
          summary: "The breaker of {{ $labels.executor }} has refused calls for 10 minutes."

      - alert: Shedding
        expr: |
          sum by (job, executor) (rate(taskwright_refused_total{reason=~"shed|queue_full"}[3m]))
            / sum by (job, executor) (rate(taskwright_call_duration_seconds_count[3m])) > 0.01
        for: 5m
        annotations:
          summary: "{{ $labels.executor }} has refused over 1% of its calls as overload for 5 minutes."

      - alert: JobsAreRefused
        expr: sum by (job, executor) (rate(taskwright_refused_total{layer="scheduler",reason="queue_full"}[3m])) > 0
        for: 5m
        annotations:
          summary: "The queue of {{ $labels.executor }} has been too full for new jobs for 5 minutes."

      - alert: QueueStands
        expr: last_over_time(more_executors_throttle_queue[3m]) > 0
        for: 10m
        annotations:
          summary: "Calls of {{ $labels.executor }} have waited for a slot at every scrape for 10 minutes."

      - alert: DaemonKeepsRestarting
        expr: increase(more_executors_scheduler_restart_total[15m]) > 5
        annotations:
          summary: "Supervised jobs of {{ $labels.executor }} have restarted over 5 times in 15 minutes."

      - alert: QuotaIsOnFallback
        expr: last_over_time(taskwright_quota_fallback[3m]) > 0
        for: 2m
        annotations:
          summary: "The quota {{ $labels.quota }} has been on its fallback for 2 minutes. The log has Redis's error."
