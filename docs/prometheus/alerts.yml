groups:
  - name: geminibridge
    rules:
      - alert: GeminiBridgeDown
        expr: up{job="geminibridge"} == 0
        for: 2m
        annotations:
          summary: The bridge is down, or refuses the monitor's token.

      # The reason is looked up, since as a label each change of it would restart the wait.
      - alert: GeminiBridgeNotReady
        expr: geminibridge_ready == 0
        for: 5m
        annotations:
          summary: >-
            The bridge cannot serve:
            {{ range printf "geminibridge_not_ready{instance=%q}" $labels.instance | query }}{{ .Labels.reason }}{{ end }}.
            `geminibridge status` says more.

      - alert: GeminiBridgeCapNearlySpent
        expr: geminibridge_budget_spent_usd / geminibridge_budget_usd >= 0.8 < 1
        annotations:
          summary: The {{ $labels.period }} cap of {{ $labels.client }} is nearly spent.

      # A cap of 0 allows only free models, so it is spent on purpose.
      - alert: GeminiBridgeCapSpent
        expr: geminibridge_budget_spent_usd >= (geminibridge_budget_usd > 0)
        annotations:
          summary: The {{ $labels.period }} cap of {{ $labels.client }} is spent.

      - alert: GeminiBridgeWaitingForUpstream
        expr: geminibridge_waiting_for_upstream > 0
        for: 10m
        annotations:
          summary: Requests keep waiting for a quota or an overloaded model.

      - alert: GeminiBridgeRequestsFailing
        expr: >
          sum by (job, instance) (rate(geminibridge_requests_total{outcome!~"ok|cancelled"}[10m]))
          / sum by (job, instance) (rate(geminibridge_requests_total[10m])) > 0.25
        for: 5m
        annotations:
          summary: Over a quarter of requests fail. `geminibridge status --requests` says why.
