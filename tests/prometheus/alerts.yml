# For `promtool test rules`. Each alert fires for the executor `bad` in the end, and for no other.
rule_files: [../../docs/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'taskwright_refused_total{executor="bad",layer="breaker",reason="circuit_open"}'
        values: '0+9x20'
      - series: 'taskwright_refused_total{executor="recovers",layer="breaker",reason="circuit_open"}'
        values: '0 90 180x18'
    alert_rule_test:
      - { eval_time: 9m, alertname: BreakerStaysOpen }
      - eval_time: 12m
        alertname: BreakerStaysOpen
        exp_alerts:
          - exp_labels: { executor: bad }
            exp_annotations:
              summary: "The breaker of bad has refused calls for 10 minutes."

  - interval: 1m
    input_series:
      - series: 'taskwright_refused_total{executor="bad",layer="adaptive",reason="shed"}'
        values: '0+50x20'
      - series: 'taskwright_call_duration_seconds_count{executor="bad",outcome="ok"}'
        values: '0+1000x20'
      - series: 'taskwright_refused_total{executor="few",layer="throttle",reason="queue_full"}'
        values: '0+5x20'
      - series: 'taskwright_call_duration_seconds_count{executor="few",outcome="ok"}'
        values: '0+1000x20'
      - series: 'taskwright_refused_total{executor="greedy_client",layer="rate_limit",reason="rate_limited"}'
        values: '0+500x20'
      - series: 'taskwright_call_duration_seconds_count{executor="greedy_client",outcome="ok"}'
        values: '0+1000x20'
      - series: 'taskwright_refused_total{executor="one_burst",layer="adaptive",reason="shed"}'
        values: '0x5 900x15'
      - series: 'taskwright_call_duration_seconds_count{executor="one_burst",outcome="ok"}'
        values: '0+1000x20'
    alert_rule_test:
      - { eval_time: 4m, alertname: Shedding }
      - eval_time: 7m
        alertname: Shedding
        exp_alerts:
          - exp_labels: { executor: bad }
            exp_annotations:
              summary: "bad has refused over 1% of its calls as overload for 5 minutes."

  - interval: 1m
    input_series:
      - series: 'more_executors_throttle_queue{executor="bad"}'
        values: '0 3x20'
      - series: 'more_executors_throttle_queue{executor="drains"}'
        values: '0 90x6 0 90x12'
    alert_rule_test:
      - { eval_time: 10m, alertname: QueueStands }
      - eval_time: 12m
        alertname: QueueStands
        exp_alerts:
          - exp_labels: { executor: bad }
            exp_annotations:
              summary: "Calls of bad have waited for a slot at every scrape for 10 minutes."

  - interval: 1m
    input_series:
      - series: 'more_executors_scheduler_restart_total{executor="bad"}'
        values: '1+1x20'
      - series: 'more_executors_scheduler_restart_total{executor="now_and_then"}'
        values: '40x5 41x5 42x10'
    alert_rule_test:
      - { eval_time: 3m, alertname: DaemonKeepsRestarting }
      - eval_time: 15m
        alertname: DaemonKeepsRestarting
        exp_alerts:
          - exp_labels: { executor: bad }
            exp_annotations:
              summary: "Supervised jobs of bad have restarted over 5 times in 15 minutes."

  - interval: 1m
    input_series:
      - series: 'taskwright_refused_total{executor="bad",layer="scheduler",reason="queue_full"}'
        values: '0+9x20'
      - series: 'taskwright_refused_total{executor="one_burst",layer="scheduler",reason="queue_full"}'
        values: '0x5 900x15'
    alert_rule_test:
      - { eval_time: 4m, alertname: JobsAreRefused }
      - eval_time: 7m
        alertname: JobsAreRefused
        exp_alerts:
          - exp_labels: { executor: bad }
            exp_annotations:
              summary: "The queue of bad has been too full for new jobs for 5 minutes."

  - name: three single refusals 4 minutes apart are no breaker that stays open
    interval: 15s
    input_series:
      - series: 'taskwright_refused_total{executor="rare",layer="breaker",reason="circuit_open"}'
        values: '0x2 1x15 2x15 3x40'
    alert_rule_test:
      - { eval_time: 11m, alertname: BreakerStaysOpen }
      - { eval_time: 12m, alertname: BreakerStaysOpen }
      - { eval_time: 13m, alertname: BreakerStaysOpen }

  - name: one missed scrape stops no alert
    interval: 1m
    input_series:
      - series: 'taskwright_refused_total{executor="bad",layer="scheduler",reason="queue_full"}'
        values: '0+90x12 stale 1260+90x5'
      - series: 'taskwright_call_duration_seconds_count{executor="bad",outcome="ok"}'
        values: '0+1000x12 stale 14000+1000x5'
      - series: 'taskwright_refused_total{executor="bad",layer="breaker",reason="circuit_open"}'
        values: '0+9x12 stale 126+9x5'
      - series: 'more_executors_throttle_queue{executor="bad"}'
        values: '3x12 stale 3x5'
      - series: 'taskwright_quota_fallback{quota="bad"}'
        values: '1x12 stale 1x5'
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 17m
        exp_samples:
          - { labels: '{alertname="BreakerStaysOpen"}', value: 1 }
          - { labels: '{alertname="Shedding"}', value: 1 }
          - { labels: '{alertname="JobsAreRefused"}', value: 1 }
          - { labels: '{alertname="QueueStands"}', value: 1 }
          - { labels: '{alertname="QuotaIsOnFallback"}', value: 1 }

  # Here the rules run between two scrapes, as they do in practice.
  - name: one missed scrape stops no alert, wherever its window begins
    interval: 30s
    input_series:
      - series: 'taskwright_refused_total{executor="bad",layer="scheduler",reason="queue_full"}'
        values: '_ 0 _ 1 _ 2 _ 3 _ 4 _ 5 _ 6 _ 7 _ 8 _ stale _ 10 _ 11 _ 12'
    promql_expr_test:
      - expr: count(ALERTS{alertname="JobsAreRefused",alertstate="firing"})
        eval_time: 12m
        exp_samples: [{ labels: '{}', value: 1 }]

  - interval: 1m
    input_series:
      - series: 'taskwright_quota_fallback{quota="bad"}'
        values: '0 1x20'
      - series: 'taskwright_quota_fallback{quota="failover"}'
        values: '0 1 0x19'
    alert_rule_test:
      - { eval_time: 2m, alertname: QuotaIsOnFallback }
      - eval_time: 4m
        alertname: QuotaIsOnFallback
        exp_alerts:
          - exp_labels: { quota: bad }
            exp_annotations:
              summary: "The quota bad has been on its fallback for 2 minutes. The log has Redis's error."
