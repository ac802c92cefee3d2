# Prometheus rules for peerd. None needs to wake anyone: without peering, misses go to the origin.
groups:
  - name: peerd
    rules:
      - alert: PeerdSiblingDown
        expr: peerd_sibling_up == 0 and peerd_sibling_paused == 0
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} has no digest from {{ $labels.sibling }}"
          description: "`digestctl siblings` gives the error."
      - alert: PeerdFeedStopped
        expr: rate(peerd_lookups_total[10m]) > 0 and peerd_event_age_seconds > 600
        annotations:
          summary: "The proxy at {{ $labels.instance }} makes lookups but reports nothing"
          description: "`digestctl doctor` checks the feed."
      - alert: PeerdNoLookups
        expr: rate(peerd_requests_total[30m]) > 1 and rate(peerd_lookups_total[30m]) == 0
        for: 10m
        annotations:
          summary: "The proxy at {{ $labels.instance }} never asks for siblings"
          description: "Apply the output of `digestctl config` again."
      - alert: PeerdSiblingNotWorthAsking
        expr: peerd_sibling_worth_asking == 0
        for: 30m
        annotations:
          summary: "{{ $labels.sibling }} seldom has what its digest advertises"
          description: "Its proxy may be down, or its budget too small."
      - alert: PeerdBudgetTooSmall
        expr: >
          (rate(peerd_false_positives_total[1h]) + 2 * rate(peerd_false_negatives_total[1h]))
          / rate(peerd_requests_total[1h]) > 0.3
        for: 6h
        annotations:
          summary: "The digest of {{ $labels.instance }} is often wrong"
          description: "Run digest-replay on its log to choose a budget."
      - alert: PeerdStateNotSaved
        expr: peerd_state_failing == 1
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} cannot write its state directory"
      - alert: PeerdRefusingClients
        expr: rate(peerd_access_refused_total[10m]) > 0
        for: 15m
        annotations:
          summary: "{{ $labels.instance }} keeps refusing a client"
          description: "Its log has the address and the reason."
