asyncapi: 3.0.0
info:
  title: resetguard topics
  version: "1"
  description: >-
    Values are plain JSON, one object a record. The prefix "resetguard." is configurable.
    resetguard writes in transactions, so consume with isolation.level=read_committed.
  license:
    name: Apache-2.0
defaultContentType: application/json
channels:
  events:
    address: resetguard.events.v1
    description: Key it by account if you can. Results depend on neither key nor partitioner.
    messages:
      event:
        payload:
          $ref: event.schema.json
  findings:
    address: resetguard.findings.v1
    description: >-
      Keyed by finding id. A campaign's repeats list suspects (review) and the contained (contain), in any order.
      A repeat with a status ends the finding, and a later one without a status reopens it.
    messages:
      finding:
        payload:
          $ref: finding.schema.json
  commands:
    address: resetguard.commands.v1
    description: >-
      Keyed by the command's target. A lift with a finding and no operator is the detector's own,
      given when a campaign is cleared or has ended.
    messages:
      command:
        headers:
          type: object
          required: [resetguard-signature]
          properties:
            resetguard-signature:
              type: string
              description: An ES256 JWS whose detached payload is the record's value.
        payload:
          $ref: command.schema.json
  alerts:
    address: resetguard.alerts.ocsf.v1
    description: >-
      Keyed by finding id. Each finding that calls for review or containment is one alert,
      which is created, updated and closed. Headers are resetguard's own.
    messages:
      alert:
        summary: An OCSF 1.8.0 Detection Finding with the incident profile.
        externalDocs:
          url: https://schema.ocsf.io/1.8.0/classes/detection_finding
        payload:
          type: object
          required: [class_uid, activity_id, status_code, time, severity_id, finding_info, metadata]
          properties:
            class_uid:
              const: 2004
            activity_id:
              description: 1 create, 2 update, 3 close.
              enum: [1, 2, 3]
            status_code:
              enum: [opened, continuing, escalated, reopened, quiet, cleared, ended, false_positive, displaced, case_closed]
  deadletter:
    address: resetguard.deadletter.v1
    messages:
      deadletter:
        payload:
          $ref: deadletter.schema.json
operations:
  receiveEvents:
    action: receive
    channel:
      $ref: "#/channels/events"
  sendEvents:
    action: send
    summary: The gate publishes an event for each decision.
    channel:
      $ref: "#/channels/events"
  sendFindings:
    action: send
    channel:
      $ref: "#/channels/findings"
  sendCommands:
    action: send
    channel:
      $ref: "#/channels/commands"
  receiveCommands:
    action: receive
    channel:
      $ref: "#/channels/commands"
  sendAlerts:
    action: send
    channel:
      $ref: "#/channels/alerts"
  sendDeadLetters:
    action: send
    channel:
      $ref: "#/channels/deadletter"
