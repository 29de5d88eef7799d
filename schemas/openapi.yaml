openapi: 3.1.0
info:
  title: resetguard gate
  version: "1"
  summary: Decides on password resets, and issues and redeems their tokens.
  description: |
    Server to server. The answers tell known accounts from unknown ones, so show a visitor none of them.
    A 400, 401, 413 or 503 changes nothing, except that a 503 from a store that failed in mid-write may have:
    retry with the same Idempotency-Key. Unknown request fields are ignored.
  license: {name: Apache-2.0, identifier: Apache-2.0}
servers:
  - url: http://127.0.0.1:8080
security:
  - bearer: []
  - certificate: []
paths:
  /v1/resets:
    post:
      operationId: requestReset
      summary: Decide on a reset. Scope resets.
      parameters: [{$ref: "#/components/parameters/IdempotencyKey"}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/ResetRequest"}}}
      responses:
        "200":
          description: The decision, whichever it is.
          headers: {Idempotent-Replayed: {$ref: "#/components/headers/Replayed"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/ResetAnswer"}}}
        "422": {$ref: "#/components/responses/Problem", description: "invalid_proof, invalid_reference or idempotency_key_reused."}
        "409": {$ref: "#/components/responses/Problem", description: "needs_review: an observing gate cannot hold a take-back."}
        "410": {$ref: "#/components/responses/Problem", description: "expired: the reset to take back is more than seven days old."}
        default: {$ref: "#/components/responses/Problem"}
  /v1/resets/redeem:
    post:
      operationId: redeemToken
      summary: Spend a token, and revoke the account's others. Scope resets.
      parameters: [{$ref: "#/components/parameters/IdempotencyKey"}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/RedeemRequest"}}}
      responses:
        "200":
          description: The token is spent. Let the visitor set this account's password, or with a holder, carry the grant to that form.
          headers: {Idempotent-Replayed: {$ref: "#/components/headers/Replayed"}}
          content:
            application/json:
              schema: &spent
                type: object
                required: [account, jti]
                properties:
                  account: {type: string}
                  jti: {type: string}
                  verified_by: {type: string, description: "The kind of factor that was verified, or review."}
                  recovery: {type: boolean, description: The owner has taken the account back after a report. Undo its recent changes.}
                  grant: {type: string, description: For a holder. Spend it at /v1/resets/complete.}
                  expires_at: {type: string, description: The grant's., format: date-time}
        "403": {$ref: "#/components/responses/Problem", description: "step_up_required, with the ways on as next. The token stays live."}
        "410": {$ref: "#/components/responses/Problem", description: "used, expired or revoked."}
        "422": {$ref: "#/components/responses/Problem", description: "invalid_token, invalid_code or invalid_proof."}
        default: {$ref: "#/components/responses/Problem"}
  /v1/resets/complete:
    post:
      operationId: completeReset
      summary: Spend a grant, just before storing the new password. Scope resets.
      parameters:
        - {name: Idempotency-Key, in: header, description: "For an hour, the key that spent the grant gets the same answer again.", schema: {type: string, maxLength: 256}}
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [grant], properties: {grant: {type: string}}}}}
      responses:
        "200":
          description: The password may be changed.
          headers: {Idempotent-Replayed: {$ref: "#/components/headers/Replayed"}}
          content: {application/json: {schema: *spent}}
        "403": {$ref: "#/components/responses/Problem", description: "blocked: the account is under block_password_change."}
        "410": {$ref: "#/components/responses/Problem", description: "used, expired or revoked."}
        "422": {$ref: "#/components/responses/Problem", description: invalid_grant.}
        default: {$ref: "#/components/responses/Problem"}
  /v1/resets/inspect:
    post:
      operationId: inspectToken
      summary: Say how a reset stands, without spending or binding it. Scope resets.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/InspectRequest"}}}
      responses:
        "200":
          description: The token's state.
          content: {application/json: {schema: {$ref: "#/components/schemas/InspectAnswer"}}}
        "422": {$ref: "#/components/responses/Problem", description: invalid_token.}
        default: {$ref: "#/components/responses/Problem"}
  /v1/resets/report:
    post:
      operationId: reportReset
      summary: The owner says "this wasn't me". Revokes that token, puts the account under step-up and frees one reset. Scope resets.
      parameters: [{$ref: "#/components/parameters/IdempotencyKey"}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [report_reference]
              properties: {report_reference: {type: string}}
      responses:
        "202":
          description: Recorded. Reporting a reset again changes nothing.
          content: {application/json: {schema: {type: object}}}
        "410": {$ref: "#/components/responses/Problem", description: expired. The reset is more than seven days old.}
        "422": {$ref: "#/components/responses/Problem", description: invalid_reference.}
        default: {$ref: "#/components/responses/Problem"}
  /v1/resets/reviews/{reference}:
    get:
      operationId: getReview
      summary: Say how a held reset stands. Scope resets.
      parameters: [{name: reference, in: path, required: true, schema: {type: string}}]
      responses:
        "200":
          description: Once it is approved, ask for the reset again.
          content:
            application/json:
              schema:
                type: object
                required: [status, expires_at]
                properties:
                  status: {enum: [pending, approved, denied, withdrawn]}
                  expires_at: {type: string, format: date-time}
        "404": {$ref: "#/components/responses/Problem", description: unknown_review.}
        default: {$ref: "#/components/responses/Problem"}
  /v1/notes:
    post:
      operationId: keepNotes
      summary: Read values that the gate keeps for its callers, and then write others, all or none. Portals share their state so. Scope resets.
      parameters: [{$ref: "#/components/parameters/IdempotencyKey"}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                get: {type: array, maxItems: 1000, items: {type: string}}
                put:
                  type: array
                  maxItems: 100
                  items:
                    type: object
                    required: [key]
                    properties:
                      key: {type: string, maxLength: 256}
                      value: {type: string, description: It is stored as it comes. Empty erases the note., maxLength: 16384}
                      was: {type: string, description: "The value that the note must have now, or empty for none."}
                      expires_at: {type: string, description: Within 31 days. Required with a value., format: date-time}
                      account: {type: string, description: The account whose forget_accounts erases the note.}
      responses:
        "200":
          description: The notes that were asked for and exist.
          content:
            application/json:
              schema: {type: object, required: [notes], properties: {notes: {type: object, additionalProperties: {type: string}}}}
        "409": {$ref: "#/components/responses/Problem", description: "conflict: a note is not as it was."}
        default: {$ref: "#/components/responses/Problem"}
  /v1/accounts/{account}/protection:
    get:
      operationId: getProtection
      summary: The level and measures that the platform should apply to an account. Scope protection.
      parameters:
        - {name: account, in: path, required: true, schema: {type: string, maxLength: 256}}
        - {name: country, in: query, description: Adds a cohort to those of the account's profile., schema: {type: string}}
        - {name: email_domain, in: query, description: Adds a cohort to those of the account's profile., schema: {type: string}}
      responses:
        "200":
          description: Any account has an answer.
          content: {application/json: {schema: {$ref: "#/components/schemas/Protection"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/events:
    post:
      operationId: submitEvents
      summary: Publish canonical events, all or none. Scope events.
      description: Up to 1 MiB and 5,000 events, of which 1,000 may change an account's password or address. A call that would void more than about 2,000 live tokens may be refused as too large.
      parameters: [{$ref: "#/components/parameters/IdempotencyKey"}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              oneOf:
                - $ref: event.schema.json
                - {type: array, items: {$ref: event.schema.json}}
          application/x-ndjson: {schema: {type: string, description: One event a line.}}
      responses:
        "202":
          description: The events are durable, and the tokens that they void are revoked.
          content:
            application/json:
              schema:
                type: object
                required: [accepted]
                properties:
                  accepted: {type: integer}
                  warnings: {type: array, description: Optional fields that were left out., items: {type: string}}
        default: {$ref: "#/components/responses/Problem"}
  /.well-known/jwks.json:
    get:
      operationId: getKeys
      summary: The public keys of tokens, the next to sign included and revoked ones left out.
      security: []
      responses:
        "200":
          description: A JWK Set.
          content:
            application/jwk-set+json:
              schema:
                type: object
                required: [keys]
                properties:
                  keys: {type: array, items: {type: object, required: [kid, kty, crv, alg, x, "y"], not: {required: [d]}}}
  /healthz:
    get:
      operationId: getHealth
      security: []
      responses:
        "200": {description: The process is alive.}
  /readyz:
    get:
      operationId: getReadiness
      parameters:
        - {name: role, in: query, description: "The roles to ask about, with commas between. All of the process's by default.", schema: {type: string}}
      security: []
      responses:
        "200": {description: Each of those roles can take work.}
        "404": {description: The process does not run such a role.}
        "503": {description: "A role is catching up, has lost its store, or is being started again."}
  /metrics:
    get:
      operationId: getMetrics
      security: []
      responses:
        "200": {description: Prometheus metrics.}
components:
  securitySchemes:
    bearer: {type: http, scheme: bearer}
    certificate: {type: mutualTLS}
  parameters:
    IdempotencyKey:
      name: Idempotency-Key
      in: header
      description: For 30 minutes, the same caller, key and body get the first answer again and change nothing.
      schema: {type: string, maxLength: 256}
  headers:
    Replayed:
      description: Set on the repeat of an earlier answer.
      schema: {const: "true"}
  responses:
    Problem:
      description: An RFC 9457 problem.
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
  schemas:
    Problem:
      type: object
      required: [title, status, code, detail]
      properties:
        title: {type: string}
        status: {type: integer}
        detail: {type: string}
        field: {type: string, description: The part of the request that is at fault.}
        next: {$ref: "#/components/schemas/Next"}
        code:
          enum:
            - invalid_request
            - unauthorized
            - forbidden
            - step_up_required
            - unknown_review
            - used
            - expired
            - revoked
            - body_too_large
            - too_many_events
            - invalid_token
            - invalid_code
            - invalid_proof
            - invalid_reference
            - invalid_grant
            - blocked
            - conflict
            - needs_review
            - idempotency_key_reused
            - unavailable
            - not_ready
            - not_found
            - method_not_allowed
    Decision:
      enum: [allow, step_up, challenge, review, deny]
    Next:
      type: array
      description: The ways on for a visitor who owes something, best first.
      items: {enum: [factor, ask_again, appeal]}
    Visitor:
      type: object
      properties:
        ip: {type: string, description: The visitor's IPv4 or IPv6 address. A port is dropped.}
        forwarded_for: {type: string, description: The X-Forwarded-For that came from ip. Counts only if ip is a trusted proxy.}
        device: {type: string, description: A raw fingerprint or device cookie. It is hashed on arrival., maxLength: 4096}
        device_known: {type: boolean, description: The platform's word on whether the account has used this device.}
        user_agent: {type: string, description: Cut to 512 bytes.}
        geo:
          type: object
          description: Looked up from ip when missing and a database is configured.
          properties:
            country: {type: string, pattern: "^[A-Za-z]{2}$"}
            lat: {type: number, minimum: -90, maximum: 90}
            lon: {type: number, minimum: -180, maximum: 180}
            asn: {type: integer, minimum: 0}
        links: {type: object, description: More keys to correlate on. They are hashed on arrival., maxProperties: 8, additionalProperties: {type: string}}
    Proof:
      type: object
      description: The platform's word that it has verified a CAPTCHA or a second factor. Good once, for five minutes.
      required: [type, id, subject, time]
      properties:
        type: {enum: [captcha, totp, webauthn, passkey, push, sms, voice, recovery_code, hardware_token, identity]}
        id: {type: string, description: Unique to this verification.}
        subject: {type: string, description: "The request's account, or its identifier if it has none; to redeem, the token's jti."}
        time: {type: string, format: date-time}
    ResetRequest:
      $ref: "#/components/schemas/Visitor"
      anyOf: [{required: [account]}, {required: [identifier]}]
      if: {required: [initiator]}
      else: {required: [ip]}
      properties:
        account: {type: string, description: The platform's opaque id. Leave it out when no account matched., maxLength: 256}
        identifier: {type: string, description: "What the visitor typed. A name, mailto: or punctuation around an address is dropped.", maxLength: 320}
        email: {type: string, description: Where the mail would go. Only its domain and a hash are kept., maxLength: 320}
        factors: &factors {type: array, description: "The account's second factors, named as proof types are. An empty list says it has none.", maxItems: 64, items: {type: string}}
        high_value: &high_value {type: boolean, description: Shown to the analyst on a hold.}
        fingerprint: &fingerprint {type: string, description: Any text that changes when the account's address or factors do. It is hashed on arrival., maxLength: 4096}
        initiator: {const: operator, description: "An administrator or a job asked. The reset has a limit of its own, and is not scored or bound."}
        verifies: {type: array, description: "What the caller can check: captcha, and kinds of factor. What it cannot becomes step_up or review.", maxItems: 64, items: {type: string}}
        proof: {$ref: "#/components/schemas/Proof"}
        appeal: {type: boolean, description: Ask for a review.}
        continues: {type: string, description: The jti of a token whose link and code this visitor has shown.}
        report_reference: {type: string, description: Takes the account back. Give as email the address that the reported reset went to.}
        review_reference: {type: string, description: Continues a held reset from another device or network.}
    ResetAnswer:
      type: object
      required: [decision, tier, reasons]
      dependentRequired: {token: [token_reference, code, jti, expires_at, report_reference]}
      properties:
        decision: {$ref: "#/components/schemas/Decision"}
        shadow_decision: {$ref: "#/components/schemas/Decision", description: "In shadow mode and when observing, what would have been decided."}
        tier: {enum: [low, medium, high, critical]}
        reasons: {type: array, items: {type: string}}
        retry_after: {type: integer, description: Seconds until the request is within its limits., minimum: 1}
        source_limited: {type: boolean, description: "The source is past a limit or restricted. This alone depends on nothing of the account's, so a page may show it."}
        review_reference: {type: string, description: "Names the held reset, on review and with the token that its approval gives."}
        hold: {$ref: "event.schema.json#/properties/hold"}
        token: {type: string, description: "An ES256 JWS, for allow and step_up on a real account."}
        token_reference: {type: string, description: A 48-character secret that can stand for the token in a link.}
        code: {type: string, pattern: "^[0-9]{8}$"}
        jti: {type: string}
        expires_at: {type: string, format: date-time}
        report_reference: {type: string, description: For the "this wasn't me" link. Good for seven days.}
    RedeemRequest:
      $ref: "#/components/schemas/Visitor"
      required: [token, code, ip]
      properties:
        token: {type: string, description: "The token or its token_reference, or a pasted link with either as its fragment."}
        code: {type: string, description: "As typed. Only its digits count, in any script."}
        factors: *factors
        high_value: *high_value
        fingerprint: *fingerprint
        holder: {type: string, description: "A secret of the browser. It gets a grant, and the same one if it redeems again.", maxLength: 256}
        step_up_tier: {enum: [low, medium, high, critical], description: "The lowest tier at which an account that has a factor, or is high_value, must step up."}
        proof: {$ref: "#/components/schemas/Proof"}
    InspectRequest:
      $ref: "#/components/schemas/Visitor"
      oneOf: [{required: [token]}, {required: [jti]}, {required: [grant]}, {required: [review_reference]}]
      properties:
        token: {type: string, description: "The token or its token_reference, or a pasted link with either as its fragment."}
        jti: {type: string}
        grant: {type: string}
        review_reference: {type: string}
        factors: *factors
        high_value: *high_value
        fingerprint: *fingerprint
        holder: {type: string, description: Is told of its own grant.}
        step_up_tier: {enum: [low, medium, high, critical]}
    InspectAnswer:
      type: object
      required: [state, jti, step_up_required]
      properties:
        state: {enum: [live, used, expired, revoked, unknown], description: "The token's. A jti is unknown from about an hour after its expiry, and so is a hold that has given no token."}
        stage: {enum: [held, approved, denied, withdrawn, mailed, step_up, granted, done, reported, revoked, expired]}
        next: {$ref: "#/components/schemas/Next"}
        failed_identity: {type: boolean, description: "An identity check has failed for this token, so no other will count."}
        resent: {type: boolean, description: A token that continues this one is live. For a hold it means that a new one waits in its place.}
        grant: {type: string, description: Only for its holder.}
        jti: {type: string}
        account: {type: string, description: Only while the token is live.}
        expires_at: {type: string, description: Only while the token or its grant is live., format: date-time}
        step_up_required: {type: boolean, description: "Whether next names anything. Given an ip, the token's binding counts too."}
    Protection:
      type: object
      required: [level, measures, banner]
      properties:
        level: {enum: [normal, elevated, high, lockdown]}
        measures: {type: array, items: {enum: [step_up, review, require_mfa, block_password_change, freeze_outbound]}}
        banner: {type: string, description: Empty when there is nothing to show.}
        shadow: {$ref: "#/components/schemas/Protection", description: "In shadow mode, what would have been answered."}
