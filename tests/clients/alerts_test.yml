# For `promtool test rules`. Each alert fires for one instance, and stays quiet for a near miss.
rule_files:
  - ../../docs/prometheus/alerts.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="geminibridge", instance="bad"}', values: 0x20 }
      - { series: 'up{job="geminibridge", instance="good"}', values: 1x19 0 }
      - { series: 'geminibridge_ready{instance="bad"}', values: 0x20 }
      - { series: 'geminibridge_ready{instance="good"}', values: 1x18 0 0 }
      - { series: 'geminibridge_not_ready{instance="bad", reason="upstream_failing"}', values: 1x17 stale }
      - { series: 'geminibridge_not_ready{instance="bad", reason="budget_spent"}', values: _x18 1 1 1 }
      - { series: 'geminibridge_not_ready{instance="good", reason="spending_unknown"}', values: _x19 1 1 }
      - { series: 'geminibridge_waiting_for_upstream{instance="bad"}', values: 1x20 }
      - { series: 'geminibridge_waiting_for_upstream{instance="good"}', values: 0x15 3x4 }
      - { series: 'geminibridge_requests_total{instance="bad", outcome="ok"}', values: 0+2x20 }
      - { series: 'geminibridge_requests_total{instance="bad", outcome="timeout"}', values: 0+1x20 }
      - { series: 'geminibridge_requests_total{instance="good", outcome="ok"}', values: 0+2x20 }
      - { series: 'geminibridge_requests_total{instance="good", outcome="cancelled"}', values: 0+2x20 }
      - { series: 'geminibridge_requests_total{instance="good", outcome="timeout"}', values: 0+1x20 }
      - { series: 'geminibridge_budget_usd{client="low", period="daily"}', values: 10x20 }
      - { series: 'geminibridge_budget_spent_usd{client="low", period="daily"}', values: 7x20 }
      - { series: 'geminibridge_budget_usd{client="near", period="daily"}', values: 10x20 }
      - { series: 'geminibridge_budget_spent_usd{client="near", period="daily"}', values: 8x20 }
      - { series: 'geminibridge_budget_usd{client="spent", period="daily"}', values: 10x20 }
      - { series: 'geminibridge_budget_spent_usd{client="spent", period="daily"}', values: 10x20 }
      - { series: 'geminibridge_budget_usd{client="free", period="daily"}', values: 0x20 }
      - { series: 'geminibridge_budget_spent_usd{client="free", period="daily"}', values: 0x20 }
    alert_rule_test:
      - alertname: GeminiBridgeNotReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: bad }
            exp_annotations:
              summary: "The bridge cannot serve: budget_spent. `geminibridge status` says more."
    promql_expr_test:
      - expr: count by (alertname, instance, client) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="GeminiBridgeDown", instance="bad"}', value: 1 }
          - { labels: '{alertname="GeminiBridgeNotReady", instance="bad"}', value: 1 }
          - { labels: '{alertname="GeminiBridgeWaitingForUpstream", instance="bad"}', value: 1 }
          - { labels: '{alertname="GeminiBridgeRequestsFailing", instance="bad"}', value: 1 }
          - { labels: '{alertname="GeminiBridgeCapNearlySpent", client="near"}', value: 1 }
          - { labels: '{alertname="GeminiBridgeCapSpent", client="spent"}', value: 1 }
