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
    description: Keyed by finding id.
    messages:
      finding:
        payload:
          $ref: finding.schema.json
  commands:
    address: resetguard.commands.v1
    description: Keyed by the command's target.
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
  sendDeadLetters:
    action: send
    channel:
      $ref: "#/channels/deadletter"
