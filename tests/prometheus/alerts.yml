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
