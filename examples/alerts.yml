# Alert rules for Prometheus. They expect the scrape job to be named sdaftr.
groups:
  - name: sdaftr
    rules:
      - alert: SdaftrDaemonDown
        expr: up{job="sdaftr"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. It may still forward, but keeps no history"
      - alert: SdaftrUnhealthy
        expr: sdaftr_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} cannot serve. /health says why"
      - alert: SdaftrHistoryStopped
        expr: sdaftr_history_recording == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its history. Is the disk full?"
      - alert: SdaftrHistoryGap
        expr: increase(sdaftr_history_gaps_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The history of {{ $labels.instance }} has a new gap"
      - alert: SdaftrReloadFailed
        expr: sdaftr_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration, and runs the old one"
      - alert: SdaftrTablesDiffer
        # Each node has only the rows from RADIUS that it has needed, so those do not count.
        expr: |
          max by (job, device) (sdaftr_rows - sdaftr_dynamic_rows)
            != min by (job, device) (sdaftr_rows - sdaftr_dynamic_rows)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The nodes have different numbers of rows in {{ $labels.device }}"
      - alert: SdaftrPoolNearlyFull
        expr: sdaftr_pool_ports_lent / sdaftr_pool_ports > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 85% of the pool of {{ $labels.device }} on {{ $labels.instance }} is lent"
      - alert: SdaftrMappingsNearlyFull
        expr: sdaftr_mappings / sdaftr_mappings_limit > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is near device-max-mappings"
      - alert: SdaftrSubscribersNearLimit
        # On a large node a few subscribers are always near their limit, so raise the 0 to suit.
        expr: sdaftr_subscribers_near_limit > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Subscribers of {{ $labels.device }} on {{ $labels.instance }} are near their limit. `sdaftr nat usage {{ $labels.device }} --near` lists them"
      - alert: SdaftrLosingPackets
        expr: |
          rate(sdaftr_drops_total{reason=~"no-memory|no-route|loop|output-failed|device-full|no-free-block"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} drops packets as {{ $labels.reason }}"
      - alert: SdaftrSubscribersRefused
        expr: |
          sum without (reason) (rate(sdaftr_drops_total{reason=~"unknown-b4|wrong-source|port-restricted"}[5m]))
            > 0.05 * rate(sdaftr_packets_total[5m]) + 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} refuses many CPEs. Is its table current?"
      - alert: SdaftrPartnerBehind
        expr: sdaftr_standby_lag_seconds > 10
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The partner of {{ $labels.device }} on {{ $labels.instance }} is out of touch or behind. A failover would lose flows"
      - alert: SdaftrBothNodesActive
        expr: sdaftr_standby_active == 1 and sdaftr_standby_partner_active == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} and its partner both get subscribers' traffic"
      - alert: SdaftrPartnerDiffers
        expr: increase(sdaftr_service_events_total{service="standby", event=~"left-out|block-conflict|options-differ"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} does not agree with its partner: {{ $labels.event }}"
      - alert: SdaftrFeedBehind
        expr: sdaftr_feed_lag_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: "Records of {{ $labels.instance }} are waiting for {{ $labels.feed }}"
      - alert: SdaftrFeedLosingRecords
        expr: increase(sdaftr_feed_lost_records_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Records of {{ $labels.instance }} will never reach {{ $labels.feed }}"
