# SPDX-License-Identifier: GPL-2.0 OR MIT
# For `promtool test rules`: each alert fires for a node in trouble, and none for a sound one.
rule_files: [../examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="sdaftr", instance="bad"}', values: '0+0x30'}
      - {series: 'sdaftr_healthy{job="sdaftr", instance="bad", device="sd0"}', values: '0+0x30'}
      - {series: 'sdaftr_history_recording{job="sdaftr", instance="bad"}', values: '0+0x30'}
      - {series: 'sdaftr_history_gaps_total{job="sdaftr", instance="bad"}', values: '0+1x30'}
      - {series: 'sdaftr_config_last_reload_successful{job="sdaftr", instance="bad"}', values: '0+0x30'}
      - {series: 'sdaftr_rows{job="sdaftr", instance="bad", device="sd0"}', values: '9+0x30'}
      - {series: 'sdaftr_dynamic_rows{job="sdaftr", instance="bad", device="sd0"}', values: '0+0x30'}
      - {series: 'sdaftr_rows{job="sdaftr", instance="bad", device="sd1"}', values: '9+0x30'}
      - {series: 'sdaftr_dynamic_rows{job="sdaftr", instance="bad", device="sd1"}', values: '4+0x30'}
      - {series: 'sdaftr_pool_ports{job="sdaftr", instance="bad", device="sd0"}', values: '100+0x30'}
      - {series: 'sdaftr_pool_ports_lent{job="sdaftr", instance="bad", device="sd0"}', values: '90+0x30'}
      - {series: 'sdaftr_mappings_limit{job="sdaftr", instance="bad", device="sd0"}', values: '100+0x30'}
      - {series: 'sdaftr_mappings{job="sdaftr", instance="bad", device="sd0"}', values: '90+0x30'}
      - {series: 'sdaftr_subscribers_near_limit{job="sdaftr", instance="bad", device="sd0"}', values: '3+0x30'}
      - {series: 'sdaftr_packets_total{job="sdaftr", instance="bad", device="sd0", direction="upstream"}', values: '0+60000x30'}
      - {series: 'sdaftr_drops_total{job="sdaftr", instance="bad", device="sd0", direction="upstream", reason="unknown-b4"}', values: '0+6000x30'}
      - {series: 'sdaftr_drops_total{job="sdaftr", instance="bad", device="sd0", direction="downstream", reason="no-route"}', values: '0+600x30'}
      - {series: 'sdaftr_standby_lag_seconds{job="sdaftr", instance="bad", device="sd0"}', values: '0+60x30'}
      - {series: 'sdaftr_standby_active{job="sdaftr", instance="bad", device="sd0"}', values: '1+0x30'}
      - {series: 'sdaftr_standby_partner_active{job="sdaftr", instance="bad", device="sd0"}', values: '1+0x30'}
      - {series: 'sdaftr_service_events_total{job="sdaftr", instance="bad", device="sd0", service="standby", event="left-out"}', values: '0+1x30'}
      - {series: 'sdaftr_feed_lag_seconds{job="sdaftr", instance="bad", feed="logs"}', values: '0+60x30'}
      - {series: 'sdaftr_feed_lost_records_total{job="sdaftr", instance="bad", feed="logs"}', values: '0+1x30'}
      - {series: 'up{job="sdaftr", instance="good"}', values: '1+0x30'}
      - {series: 'sdaftr_healthy{job="sdaftr", instance="good", device="sd0"}', values: '1+0x30'}
      - {series: 'sdaftr_history_recording{job="sdaftr", instance="good"}', values: '1+0x30'}
      - {series: 'sdaftr_history_gaps_total{job="sdaftr", instance="good"}', values: '1+0x30'}
      - {series: 'sdaftr_config_last_reload_successful{job="sdaftr", instance="good"}', values: '1+0x30'}
      - {series: 'sdaftr_rows{job="sdaftr", instance="good", device="sd0"}', values: '10+0x30'}
      - {series: 'sdaftr_dynamic_rows{job="sdaftr", instance="good", device="sd0"}', values: '0+0x30'}
      - {series: 'sdaftr_rows{job="sdaftr", instance="good", device="sd1"}', values: '12+0x30'}
      - {series: 'sdaftr_dynamic_rows{job="sdaftr", instance="good", device="sd1"}', values: '7+0x30'}
      - {series: 'sdaftr_pool_ports{job="sdaftr", instance="good", device="sd0"}', values: '0+0x30'}
      - {series: 'sdaftr_pool_ports_lent{job="sdaftr", instance="good", device="sd0"}', values: '0+0x30'}
      - {series: 'sdaftr_mappings_limit{job="sdaftr", instance="good", device="sd0"}', values: '100+0x30'}
      - {series: 'sdaftr_mappings{job="sdaftr", instance="good", device="sd0"}', values: '80+0x30'}
      - {series: 'sdaftr_subscribers_near_limit{job="sdaftr", instance="good", device="sd0"}', values: '0+0x19 1+0x10'}
      - {series: 'sdaftr_packets_total{job="sdaftr", instance="good", device="sd0", direction="upstream"}', values: '0+60000x30'}
      - {series: 'sdaftr_drops_total{job="sdaftr", instance="good", device="sd0", direction="upstream", reason="unknown-b4"}', values: '0+600x30'}
      - {series: 'sdaftr_drops_total{job="sdaftr", instance="good", device="sd0", direction="downstream", reason="no-route"}', values: '0+6x30'}
      - {series: 'sdaftr_standby_lag_seconds{job="sdaftr", instance="good", device="sd0"}', values: '0.3+0x30'}
      - {series: 'sdaftr_standby_active{job="sdaftr", instance="good", device="sd0"}', values: '1+0x30'}
      - {series: 'sdaftr_standby_partner_active{job="sdaftr", instance="good", device="sd0"}', values: '0+0x30'}
      - {series: 'sdaftr_service_events_total{job="sdaftr", instance="good", device="sd0", service="standby", event="left-out"}', values: '1+0x30'}
      - {series: 'sdaftr_feed_lag_seconds{job="sdaftr", instance="good", feed="logs"}', values: '1+0x30'}
      - {series: 'sdaftr_feed_lost_records_total{job="sdaftr", instance="good", feed="logs"}', values: '5+0x30'}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {labels: '{instance="bad"}', value: 15}
          - {labels: '{}', value: 1}
