# For "promtool test rules". Each case lists all that fires, so no other alert may.
rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a busy, healthy deployment is silent
    interval: 1m
    input_series:
      - &up {series: 'up{job="resetguard",instance="a"}', values: 1x180}
      - &correlating {series: resetguard_detector_stream_time_seconds, values: 0+60x180}
      - {series: resetguard_detector_events_total, values: 0+100x180}
      - {series: 'resetguard_detector_findings_total{type="campaign",action="contain"}', values: 7x180}
      - {series: 'resetguard_detector_findings_total{type="account_risk",action="review"}', values: 0+1x180}
      - {series: 'resetguard_detector_lag_seconds{stage="route"}', values: 0 0 300 200 100 1x175}
      - {series: 'resetguard_detector_dropped_total{reason="duplicate"}', values: 0+5x180}
      - {series: 'resetguard_detector_dropped_total{reason="unreadable"}', values: 0x10 1x170}
      - {series: 'resetguard_detector_task_restarts_total{stage="profile"}', values: 0x10 6x170}
      - {series: resetguard_gate_protection_level, values: 2x30 1x150}
      - {series: resetguard_gate_unavailable_total, values: 0x10 3x170}
      - {series: 'resetguard_gate_outbox_bytes{instance="a"}', values: 900x180}
      - {series: 'resetguard_gate_outbox_bytes{instance="b"}', values: 900x180}
      - {series: 'resetguard_gate_outbox_limit_bytes{instance="a"}', values: 100000x180}
      - {series: 'resetguard_gate_events_published_total{instance="a"}', values: 0+100x180}
      - {series: 'resetguard_gate_events_published_total{instance="b"}', values: 0x180}
      - {series: 'resetguard_gate_commands_total{outcome="obeyed"}', values: 0+1x180}
      - {series: 'resetguard_gate_command_delay_seconds_bucket{le="1.28"}', values: 0+1x180}
      - {series: 'resetguard_gate_command_delay_seconds_bucket{le="+Inf"}', values: 0+1x180}
      - {series: 'resetguard_responder_active{instance="a"}', values: 1x180}
      - {series: 'resetguard_responder_active{instance="b"}', values: 0x180}
      - {series: 'resetguard_responder_waiting{target="okta"}', values: 40x180}
      - {series: 'resetguard_responder_retries_total{target="okta"}', values: 2x180}
      - {series: 'resetguard_responder_deliveries_total{target="okta",outcome="done"}', values: 0+9x180}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[3h])', eval_time: 3h, exp_samples: []}

  - name: an attack
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_detector_findings_total{type="campaign",action="contain"}', values: 0x9 1x90}
      - {series: 'resetguard_detector_findings_total{type="spike",action="review"}', values: 0x9 1x90}
      - {series: 'resetguard_detector_findings_total{type="key_anomaly",action="contain"}', values: 0x9 1x90}
      - {series: resetguard_gate_protection_level, values: 0x9 2x90}
    promql_expr_test:
      - expr: &firing group by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardCampaignContained"}'}
          - {value: 1, labels: '{alertname="ResetguardFindingNeedsReview"}'}
          - {value: 1, labels: '{alertname="ResetguardKeyAnomaly"}'}
      - expr: *firing
        eval_time: 75m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardProtectionRaised"}'}

  - name: the detector has died
    interval: 1m
    input_series:
      - *up
      - {series: 'up{job="resetguard",instance="b"}', values: 1 1 0x20}
      - {series: resetguard_detector_stream_time_seconds, values: 0 60 stale}
    promql_expr_test:
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - expr: *firing
        eval_time: 8m
        exp_samples: &blind
          - {value: 1, labels: '{alertname="ResetguardDown"}'}
          - {value: 1, labels: '{alertname="ResetguardNotDetecting"}'}

  - name: nothing is scraped
    promql_expr_test:
      - {expr: *firing, eval_time: 8m, exp_samples: *blind}

  - name: Kafka is away
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: resetguard_gate_outbox_bytes, values: 0+10x10 100x120}
      - {series: resetguard_gate_outbox_limit_bytes, values: 100x130}
      - {series: resetguard_gate_events_published_total, values: 500x130}
      - {series: resetguard_gate_unavailable_total, values: 0x10 0+50x120}
      - {series: resetguard_detector_events_total, values: 500x130}
      - {series: 'resetguard_detector_task_restarts_total{stage="route"}', values: 0+1x130}
      - {series: 'resetguard_ingest_failures_total{source="webhook"}', values: 0+4x130}
      - {series: resetguard_responder_active, values: 1 0x130}
      - {series: 'resetguard_audit_failures_total{step="publish"}', values: 0x10 0+1x120}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardEventsNotLeaving"}'}
      - expr: *firing
        eval_time: 125m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardEventsNotLeaving"}'}
          - {value: 1, labels: '{alertname="ResetguardOutboxFilling"}'}
          - {value: 1, labels: '{alertname="ResetguardGateUnavailable"}'}
          - {value: 1, labels: '{alertname="ResetguardNoEvents"}'}
          - {value: 1, labels: '{alertname="ResetguardDetectorRestarting"}'}
          - {value: 1, labels: '{alertname="ResetguardIngestFailing"}'}
          - {value: 1, labels: '{alertname="ResetguardNoResponder"}'}
          - {value: 1, labels: '{alertname="ResetguardAuditFailing"}'}

  - name: the detector is overloaded, and a feed has changed its format
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_detector_lag_seconds{stage="correlate"}', values: 0+30x30}
      - {series: resetguard_detector_expired_records_total, values: 0x15 900x15}
      - {series: 'resetguard_gate_command_delay_seconds_bucket{le="10.24"}', values: 0x30}
      - {series: 'resetguard_gate_command_delay_seconds_bucket{le="81.92"}', values: 0+5x30}
      - {series: 'resetguard_gate_command_delay_seconds_bucket{le="+Inf"}', values: 0+5x30}
      - {series: 'resetguard_detector_dropped_total{reason="unreadable"}', values: 0x30}
      - {series: 'resetguard_ingest_records_total{outcome="unreadable"}', values: 0+5x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardDetectorBehind"}'}
          - {value: 1, labels: '{alertname="ResetguardEventsExpired"}'}
          - {value: 1, labels: '{alertname="ResetguardContainmentSlow"}'}
          - {value: 1, labels: '{alertname="ResetguardUnreadableEvents"}'}

  - name: commands go wrong, and the very first failed delivery counts
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_gate_commands_total{outcome="rejected"}', values: 0x19 1x60}
      - {series: resetguard_gate_key_command_failures_total, values: 0x19 1x60}
      - {series: 'resetguard_responder_waiting{target="okta"}', values: 3x25 0x60}
      - {series: 'resetguard_responder_retries_total{target="okta"}', values: 0+2x25 50x60}
      - {series: 'resetguard_responder_deliveries_total{target="okta",outcome="failed"}', values: _x20 1x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 22m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardCommandRejected"}'}
          - {value: 1, labels: '{alertname="ResetguardKeyCommandFailed"}'}
          - {value: 1, labels: '{alertname="ResetguardDeliveryStuck"}'}
          - {value: 1, labels: '{alertname="ResetguardDeliveryFailed"}'}
      - {expr: *firing, eval_time: 50m, exp_samples: []}

  - name: a carrier that fails for a moment is let be, and one that goes on or gives up is not
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_responder_troubled_commands{carrier_role="responder",carrier="okta",state="failing"}', values: 1 stale _x8 4x10 stale}
      - {series: 'resetguard_responder_troubled_commands{carrier_role="portal",carrier="a",state="failed"}', values: _x15 1x5 stale}
    promql_expr_test:
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardCommandFailing"}'}
          - {value: 1, labels: '{alertname="ResetguardCommandFailed"}'}
      - {expr: *firing, eval_time: 25m, exp_samples: []}

  - name: the portal's peers are away
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: resetguard_portal_mail_server_down, values: 1x20}
      - {series: resetguard_portal_failures_total, values: 0+3x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardMailServerDown"}'}
          - {value: 1, labels: '{alertname="ResetguardPortalFailing"}'}

  - name: canaries stop, and come back
    interval: 15s
    input_series:
      - {series: 'up{job="resetguard",instance="a"}', values: 1x40}
      - {series: resetguard_detector_stream_time_seconds, values: 0+15x40}
      - {series: resetguard_gate_canary_age_seconds, values: 0+15x16 0 15 0 15 0 15}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - {expr: *firing, eval_time: 2m, exp_samples: [{value: 1, labels: '{alertname="ResetguardBlind"}'}]}
      - {expr: *firing, eval_time: 5m, exp_samples: []}

  - name: a role keeps failing
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_role_restarts_total{role="audit"}', values: 0 0 7 9 11x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: [{value: 1, labels: '{alertname="ResetguardRoleFailing"}'}]}
      - {expr: *firing, eval_time: 12m, exp_samples: []}

  - name: a gate may not read commands
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_gate_feed_age_seconds{feed="commands"}', values: 0+60x5 0x70}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardFeedStale"}'}
      - {expr: *firing, eval_time: 70m, exp_samples: []}

  - name: another producer's transaction stays open
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_detector_blocked_seconds{stage="route"}', values: 0+60x5 0x70}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardDetectorBlocked"}'}
      - {expr: *firing, eval_time: 70m, exp_samples: []}

  - name: a clock is two hours slow
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_gate_clock_skew_seconds', values: 0 -7200x5 0x70}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardClockWrong"}'}
      - {expr: *firing, eval_time: 70m, exp_samples: []}

  - name: a disk, a signer and a topic go wrong
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_gate_damaged_total', values: 1x80}
      - {series: 'resetguard_detector_unsigned_commands', values: 0 9x5 0x70}
      - {series: 'resetguard_detector_input_resets_total{reason="recreated"}', values: 0 1x80}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {value: 1, labels: '{alertname="ResetguardStoreDamaged"}'}
          - {value: 1, labels: '{alertname="ResetguardCommandsUnsigned"}'}
          - {value: 1, labels: '{alertname="ResetguardTopicDisturbed"}'}
      - {expr: *firing, eval_time: 70m, exp_samples: []}

  - name: a hold waits for over four hours, and is then judged
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: resetguard_console_oldest_hold_seconds, values: 13800+60x20 300+60x10}
      - {series: resetguard_console_holds_dropped_total, values: 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 12m, exp_samples: []}
      - {expr: *firing, eval_time: 18m, exp_samples: [{value: 1, labels: '{alertname="ResetguardHoldWaiting"}'}]}
      - {expr: *firing, eval_time: 22m, exp_samples: []}

  - name: the review queue overflows as a console starts, and again later
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: resetguard_console_holds_dropped_total, values: 2000x29 4000x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: [{value: 1, labels: '{alertname="ResetguardHoldsDropped"}'}]}
      - {expr: *firing, eval_time: 25m, exp_samples: []}
      - {expr: *firing, eval_time: 32m, exp_samples: [{value: 1, labels: '{alertname="ResetguardHoldsDropped"}'}]}
      - {expr: *firing, eval_time: 55m, exp_samples: []}

  - name: a role stays unready
    interval: 1m
    input_series:
      - *up
      - *correlating
      - {series: 'resetguard_role_ready{role="detector"}', values: 0x15 1x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - {expr: *firing, eval_time: 11m, exp_samples: [{value: 1, labels: '{alertname="ResetguardRoleNotReady"}'}]}
      - {expr: *firing, eval_time: 18m, exp_samples: []}
