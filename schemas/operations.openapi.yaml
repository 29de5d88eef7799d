openapi: 3.1.0
info:
  title: resetguard webhooks and playbooks
  version: "1"
  summary: The routes of the ingest and console roles. The gate's are in openapi.yaml.
  license: {name: Apache-2.0, identifier: Apache-2.0}
servers:
  - url: http://127.0.0.1:8080
security:
  - bearer: []
  - certificate: []
paths:
  /v1/hooks/{format}:
    parameters:
      - {name: format, in: path, required: true, description: A built-in format or the name of a mapping., schema: {type: string}}
    post:
      operationId: receiveHook
      summary: Take a platform's own records, up to 8 MiB and 20,000. Scope events.
      requestBody:
        required: true
        content: {application/json: {schema: {}}, application/x-ndjson: {schema: {type: string}}}
      responses:
        "200":
          description: The events are in Kafka, and each unreadable record has a dead letter.
          content:
            application/json:
              schema:
                type: object
                required: [events, skipped, unreadable]
                properties: {events: {type: integer}, skipped: {type: integer}, unreadable: {type: integer}}
        default: {$ref: "#/components/responses/Problem"}
    get:
      operationId: verifyOktaHook
      summary: Answer Okta's one-time challenge; the format must be okta. Scope events.
      parameters: [{name: X-Okta-Verification-Challenge, in: header, required: true, schema: {type: string}}]
      responses:
        "200":
          description: The challenge, echoed.
          content: {application/json: {schema: {type: object, required: [verification], properties: {verification: {type: string}}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/findings:
    get:
      operationId: listFindings
      summary: The findings, takeovers included, oldest first. Scope viewer.
      parameters:
        - {name: type, in: query, schema: {enum: [campaign, spike, key_anomaly, account_risk, input_health]}}
        - $ref: "#/components/parameters/Next"
        - $ref: "#/components/parameters/Limit"
      responses:
        "200":
          description: One page.
          content: {application/json: {schema: {$ref: "#/components/schemas/Findings"}}, text/csv: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/findings/{id}:
    get:
      operationId: getFinding
      summary: One finding, with its funnel, actions and history. Scope viewer. An id that is not known gives the code unknown_finding.
      parameters: [{name: id, in: path, required: true, schema: {type: string}}]
      responses:
        "200":
          description: The finding.
          content: {application/json: {schema: {$ref: "#/components/schemas/Case"}}, text/csv: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/findings/{id}/accounts:
    get:
      operationId: listFindingAccounts
      summary: A finding's accounts, in the order in which it named them. Scope viewer.
      parameters:
        - {name: id, in: path, required: true, schema: {type: string}}
        - {name: stage, in: query, schema: {enum: [asked, mailed, revoked, finished, taken_over, recovered], default: asked}}
        - $ref: "#/components/parameters/Next"
        - $ref: "#/components/parameters/Limit"
      responses:
        "200":
          description: One page.
          content: {application/json: {schema: {$ref: "#/components/schemas/CaseAccounts"}}, text/csv: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/playbooks/{name}:
    post:
      operationId: runPlaybook
      summary: Plan a playbook, and run it unless dry_run is set. Scope analyst; admin to run email-off and leaked-template.
      parameters:
        - name: name
          in: path
          required: true
          schema: {enum: [throttle, safe-mode, email-off, leaked-template, stand-down, isolate, false-positive, approve, waive-factor, deny, deny-account, lift, block-source, trust-source, sign-out, restrict-account, expect-surge, assign, annotate, close, reopen]}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              description: A field that the playbook does not take is refused.
              properties:
                dry_run: {type: boolean}
                reason: {type: string, maxLength: 500, description: Required to run waive-factor and to approve a risky hold.}
                for: {type: string, examples: [90m, 2 days, 1w]}
                since: {type: string, examples: [30m]}
                cohort: {type: string, examples: ["country:BR"]}
                finding: {type: string}
                owner: {type: string, maxLength: 200, description: "For assign: the caller by default, or nobody."}
                note: {type: string, maxLength: 2000}
                review: {type: string, description: A held reset. For lift it means the verdict that stands on it.}
                command: {type: string}
                key: {type: string}
                source: {type: string, description: "An address, a CIDR prefix, a device's hash or a mail domain."}
                accounts: {type: [array, string], description: A string is one id., items: {type: string}}
                stage: {description: With finding and in place of accounts., enum: [asked, mailed, revoked, finished, taken_over, recovered]}
                measures: {type: [array, string], description: For restrict-account; step_up and review by default., items: {type: string}}
      responses:
        "200":
          description: What was ordered, or would be.
          content: {application/json: {schema: {$ref: "#/components/schemas/Plan"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/situation:
    get:
      operationId: getSituation
      summary: The mode, the level, the held resets, their verdicts and the commands in force. Scope viewer.
      parameters:
        - {name: offset, in: query, description: How many of held and of decided to pass over., schema: {type: integer, minimum: 0, default: 0}}
        - {name: limit, in: query, description: How many of each to give., schema: {type: integer, minimum: 0, maximum: 10000, default: 10000}}
      responses:
        "200":
          description: How things stand.
          content: {application/json: {schema: {$ref: "#/components/schemas/Situation"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/commands/{id}:
    get:
      summary: A command, and what its carriers have reported of it. Scope viewer.
      parameters: [{name: id, in: path, required: true, schema: {type: string}}]
      responses:
        "200":
          description: The command's own fields, and its state.
          content: {application/json: {schema: {$ref: "#/components/schemas/CommandOutcome"}}}
        default: {$ref: "#/components/responses/Problem"}
components:
  parameters:
    Next: {name: next, in: query, description: The next of the page before. The Link header has it too., schema: {type: string}}
    Limit: {name: limit, in: query, description: "Without it, JSON has 1,000 a page and CSV the whole list.", schema: {type: integer, minimum: 1, maximum: 10000}}
  securitySchemes:
    bearer: {type: http, scheme: bearer}
    certificate: {type: mutualTLS}
  responses:
    Problem:
      description: An RFC 9457 problem, as the gate's. Its code may also be unknown_format, unknown_playbook or invalid_playbook.
      content:
        application/problem+json:
          schema:
            type: object
            required: [title, status, code, detail]
            properties: {title: {type: string}, status: {type: integer}, code: {type: string}, detail: {type: string}, field: {type: string}}
  schemas:
    Findings:
      type: object
      required: [findings]
      properties:
        findings: {type: array, items: {$ref: "#/components/schemas/Case"}}
        next: {type: string, description: Missing on the last page.}
    Case:
      description: A finding with its repeats folded in. Its accounts are the first 100.
      allOf: [{$ref: finding.schema.json}]
      required: [opened, state, account_count, takeovers]
      properties:
        opened: {type: string, format: date-time}
        state: {enum: [open, closed]}
        owner: {type: string}
        verdict: {enum: [isolated, false positive]}
        account_count: {type: integer}
        takeovers: {type: integer}
        funnel: {type: object, description: A campaign's accounts at each stage. Not in lists., additionalProperties: {type: integer}}
        unseen: {type: integer, description: Its accounts of which no request or token has been read. Not in lists.}
        actions: {type: array, description: What was ordered and the state of each. Not in lists., items: {type: object, required: [time, type, items, state]}}
        history: {type: array, description: The latest 200 changes to the case. Not in lists., items: {type: object, required: [time, change, by]}}
    CaseAccounts:
      type: object
      required: [accounts, details, unlisted]
      properties:
        accounts: {type: array, items: {type: string}}
        details:
          type: array
          description: The columns of the CSV, for each of accounts. A time that was not seen is missing.
          items: {type: object, required: [account, takeover, doubtful, sign_out]}
        unlisted: {type: integer, description: How many of the finding's accounts there was no room for.}
        next: {type: string, description: Missing on the last page.}
    CommandState:
      description: Only done was confirmed, by a report that its carrier signed. Failing is still being tried, and failed is not.
      enum: [ordered, done, failing, failed, dry_run, shadow, no_carrier]
    Carrier:
      type: object
      required: [role, state]
      properties:
        role: {enum: [gate, responder, portal, detector, console]}
        state: {$ref: "#/components/schemas/CommandState"}
        reason: {type: string}
        time: {type: string, format: date-time}
    CommandOutcome:
      $ref: command.schema.json
      required: [state, carriers, failures]
      properties:
        state: {$ref: "#/components/schemas/CommandState"}
        carriers:
          type: array
          items:
            $ref: "#/components/schemas/Carrier"
            required: [name, done, items]
            properties:
              name: {type: string, description: "A gate, portal or connector. Empty for a role that has said nothing."}
              done: {type: integer, description: How many of its items it has carried out.}
              items: {type: integer, description: The command's accounts or tokens; otherwise 1.}
        failures:
          type: array
          description: Each account that is failing or has failed, once for each carrier.
          items:
            $ref: "#/components/schemas/Carrier"
            required: [account, carrier]
            properties: {account: {type: string}, carrier: {type: string}}
    Mode:
      description: Only enforce obeys levels, restrictions and revoke_tokens. Verdicts on holds count in shadow too.
      enum: [enforce, shadow, observe]
    Plan:
      type: object
      required: [playbook, dry_run, effects, accounts, tokens, commands]
      properties:
        playbook: {type: string}
        mode: {$ref: "#/components/schemas/Mode"}
        dry_run: {type: boolean}
        effects: {type: array, description: What it does, items: {type: string}}
        accounts: {type: array, description: The accounts that it touches by name., items: {type: string}}
        tokens: {type: integer, description: How many tokens it revokes.}
        commands: {type: integer}
        state: {description: Set once commands are published. It does not say that they were carried out., enum: [ordered]}
        command_ids: {type: array, description: "The ids to follow at /v1/commands/{id}. A dry run has none.", items: {type: string}}
    Situation:
      type: object
      required: [level, held, in_force]
      properties:
        mode: {$ref: "#/components/schemas/Mode"}
        level: {description: The level that is enforced for everyone., enum: [normal, elevated, high, lockdown]}
        held: {type: array, description: The holds that wait for a verdict., items: {$ref: event.schema.json}}
        held_total: {type: integer, description: How many wait. Held has the latest first.}
        held_incomplete: {type: boolean, description: Holds that may still wait were dropped for lack of room.}
        decided_total: {type: integer}
        decided:
          type: array
          description: The holds on which a verdict stands.
          items:
            type: object
            required: [held, verdict, by, time, command]
            properties:
              held: {$ref: event.schema.json}
              verdict: {enum: [approved, factor waived, false positive, denied]}
              by: {type: string}
              time: {type: string, format: date-time}
              command: {type: string, description: The id that lift takes.}
              withdrawn_by: {description: What has since undone the approval., enum: [a report, a lockdown or restriction]}
        in_force: {type: array, items: {$ref: command.schema.json}}
        canary: {type: [string, "null"], description: When the detector last answered a gate's canary., format: date-time}
        in_shadow: {type: array, description: Levels and restrictions that stand and are not enforced., items: {$ref: command.schema.json}}
