# Alerts for one deployment of resetguard, scraped as the job "resetguard".
groups:
  - name: resetguard-attacks
    rules:
      - alert: ResetguardCampaignContained
        expr: sum(increase(resetguard_detector_findings_total{type="campaign",action="contain"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A password-reset campaign was found. The console has its evidence.
      - alert: ResetguardKeyAnomaly
        expr: sum(increase(resetguard_detector_findings_total{type="key_anomaly"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Reset tokens are being signed or used abnormally. A signing key may be stolen.
      - alert: ResetguardFindingNeedsReview
        expr: sum by (type) (increase(resetguard_detector_findings_total{type=~"campaign|spike",action="review"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.type }} was found that an analyst must judge.
      - alert: ResetguardProtectionRaised
        expr: max(resetguard_gate_protection_level) >= 2
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: For an hour, every reset has needed a second factor or a review.

  - name: resetguard-health
    rules:
      - alert: ResetguardDown
        expr: up{job="resetguard"} == 0 or absent(up{job="resetguard"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A resetguard process cannot be scraped.

      - alert: ResetguardBlind
        expr: resetguard_gate_canary_age_seconds > 75
        labels: {severity: critical}
        annotations:
          summary: This gate's canaries are not coming back, so an attack would go unseen or uncontained. Run "resetguard doctor".
      - alert: ResetguardRoleNotReady
        expr: resetguard_role_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The role {{ $labels.role }} has not been ready for ten minutes. /readyz says what it waits for.
      - alert: ResetguardRoleFailing
        expr: increase(resetguard_role_restarts_total[5m]) > 2
        labels: {severity: critical}
        annotations:
          summary: The role {{ $labels.role }} keeps failing. Its log and /readyz name the cause.

      - alert: ResetguardGateUnavailable
        expr: rate(resetguard_gate_unavailable_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The gate answers 503, so people cannot reset their passwords. Its log names the cause.
      - alert: ResetguardEventsNotLeaving
        # Gates that share Redis share an outbox, and any one of them may empty it.
        expr: max(resetguard_gate_outbox_bytes) > 0 and sum(rate(resetguard_gate_events_published_total[2m])) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The gate's events are not reaching Kafka, so the detector cannot see them.
      - alert: ResetguardOutboxFilling
        expr: resetguard_gate_outbox_bytes / resetguard_gate_outbox_limit_bytes > 0.5
        labels: {severity: critical}
        annotations:
          summary: The gate's outbox is over half full. When it is full the gate answers 503.
      - alert: ResetguardFeedStale
        expr: resetguard_gate_feed_age_seconds > 75
        labels: {severity: critical}
        annotations:
          summary: The gate cannot follow {{ $labels.feed }}. Its log and "resetguard doctor" name the cause.
      - alert: ResetguardClockWrong
        expr: abs(resetguard_gate_clock_skew_seconds) > 60 or increase(resetguard_detector_clock_steps_total[15m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A clock has jumped, or the gate's differs from the detector's. Check the time service.
      - alert: ResetguardStoreDamaged
        expr: increase(resetguard_gate_damaged_total[1h]) > 0 or resetguard_gate_damaged_total > 0 unless resetguard_gate_damaged_total offset 1h
        labels: {severity: warning}
        annotations:
          summary: The gate found damage in its store or its copy. Check the disk.
      - alert: ResetguardCommandRejected
        expr: increase(resetguard_gate_commands_total{outcome="rejected"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The gate refused a command. It is forged, or the processes have different keys.
      - alert: ResetguardKeyCommandFailed
        expr: increase(resetguard_gate_key_command_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A key was not rotated, or its revocation was not recorded. Finish it with "resetguard keys".
      - alert: ResetguardContainmentSlow
        expr: histogram_quantile(0.9, sum by (le) (rate(resetguard_gate_command_delay_seconds_bucket[10m]))) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Commands take over ten seconds to be enforced.

      - alert: ResetguardNotDetecting
        # Only a running correlator reports its stream time.
        expr: absent(resetguard_detector_stream_time_seconds)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No detector is correlating, so no campaign can be found.
      - alert: ResetguardDetectorBehind
        expr: max by (stage) (resetguard_detector_lag_seconds) > 60
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The detector's {{ $labels.stage }} stage is over a minute behind.
      - alert: ResetguardDetectorBlocked
        expr: resetguard_detector_blocked_seconds > 60
        labels: {severity: critical}
        annotations:
          summary: An open transaction or an offline partition hides events from the detector. Its log and "resetguard doctor" say which.
      - alert: ResetguardCommandsUnsigned
        expr: resetguard_detector_unsigned_commands > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The detector cannot sign, so nothing is being contained. Mend the HSM or KMS.
      - alert: ResetguardTopicDisturbed
        expr: increase(resetguard_detector_dropped_total{reason=~"stray|oversized"}[1h]) > 0 or increase(resetguard_detector_state_losses_total[1h]) > 0 or increase(resetguard_detector_input_resets_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: A topic was made again, lost records, or holds some that are not resetguard's. The detector's log says which.
      - alert: ResetguardNoEvents
        expr: sum(increase(resetguard_detector_events_total[1h])) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The detector has had no event for an hour or more. Check the platform's feed.
      - alert: ResetguardDetectorRestarting
        expr: sum by (stage) (increase(resetguard_detector_task_restarts_total[15m])) > 10
        labels: {severity: warning}
        annotations:
          summary: Tasks of the {{ $labels.stage }} stage keep going back to their last commit. Check Kafka and the signer.
      - alert: ResetguardEventsExpired
        expr: increase(resetguard_detector_expired_records_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Kafka's retention removed events before the detector read them.
      - alert: ResetguardUnreadableEvents
        expr: sum(rate(resetguard_detector_dropped_total{reason="unreadable"}[10m])) > 0 or sum(rate(resetguard_ingest_records_total{outcome="unreadable"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Records keep going to the dead letters. "resetguard deadletters list" says why.
      - alert: ResetguardIngestFailing
        expr: rate(resetguard_ingest_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Events by {{ $labels.source }} cannot be read or stored.

      - alert: ResetguardNoResponder
        expr: max(resetguard_responder_active) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Every responder is standing by, so nothing is delivered.
      - alert: ResetguardDeliveryStuck
        expr: min_over_time(resetguard_responder_waiting[10m]) > 0 and increase(resetguard_responder_retries_total[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Deliveries to {{ $labels.target }} are being retried, and others wait.
      - alert: ResetguardDeliveryFailed
        # The series appears with the first failure, which increase() alone would miss.
        expr: >-
          increase(resetguard_responder_deliveries_total{outcome="failed"}[15m]) > 0
          or (resetguard_responder_deliveries_total{outcome="failed"} unless resetguard_responder_deliveries_total{outcome="failed"} offset 15m)
        labels: {severity: warning}
        annotations:
          summary: A delivery to {{ $labels.target }} was given up.
      - alert: ResetguardCommandFailing
        expr: resetguard_responder_troubled_commands{state="failing"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Commands are failing at {{ $labels.carrier_role }} {{ $labels.carrier }}. The console's Containment page says why.
      - alert: ResetguardCommandFailed
        expr: resetguard_responder_troubled_commands{state="failed"} > 0
        labels: {severity: warning}
        annotations:
          summary: Commands were given up at {{ $labels.carrier_role }} {{ $labels.carrier }}. The console's Containment page lists the accounts.

      - alert: ResetguardAuditFailing
        expr: increase(resetguard_audit_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The audit log met a failure ({{ $labels.step }}). The process's log has the cause.

      - alert: ResetguardHoldWaiting
        expr: max(resetguard_console_oldest_hold_seconds) > 4 * 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A held reset has waited {{ $value | humanizeDuration }} for an analyst. Its owner may be locked out.
      - alert: ResetguardHoldsDropped
        # A console that starts may drop some before its first scrape, which increase() alone would miss.
        expr: >-
          increase(resetguard_console_holds_dropped_total[15m]) > 0
          or (resetguard_console_holds_dropped_total > 0 unless resetguard_console_holds_dropped_total offset 15m)
        labels: {severity: warning}
        annotations:
          summary: The review queue is full, and has dropped holds that wait. Deny the campaign's holds to make room.

      - alert: ResetguardMailServerDown
        expr: resetguard_portal_mail_server_down == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The portal cannot reach its mail server, and reset links expire while they wait.
      - alert: ResetguardPortalFailing
        expr: rate(resetguard_portal_failures_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The portal's store, the gate or a hook keeps failing. The portal's log says which.
