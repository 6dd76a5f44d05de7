components:
  securitySchemes:
    key:
      type: http
      scheme: bearer
      description: >-
        A key of the hub. The scope admin includes write, which includes check.
        Checks need no key while the hub listens on loopback and has no caller key.
    proxyKey: {type: apiKey, in: header, name: X-Writ-Key, description: The proxy's own key.}
    userToken: {type: http, scheme: bearer, bearerFormat: JWT, description: The end user's access token.}

  parameters:
    system: {name: system, in: path, required: true, schema: {type: string}}
    id: {name: id, in: path, required: true, schema: {type: string}}
    cursor: {name: cursor, in: query, description: The value of next_cursor in the previous page., schema: {type: string}}
    dry_run: {name: dry_run, in: query, description: Validates the change without applying it., schema: {type: boolean}}
    If-Match: {name: If-Match, in: header, description: "The policy version or revision that the system must have, or * for any.", schema: {type: string}}
    If-None-Match: {name: If-None-Match, in: header, description: "With *, the system must not be registered.", schema: {type: string}}
    envelope: {name: X-Writ-Envelope, in: header, description: Adds each decision's envelope to its context., schema: {type: boolean}}

  responses:
    Changed:
      description: The change is on disk, and every later check on this hub sees it
      headers:
        ETag: {description: "The new policy version, or for data the revision.", schema: {type: string}}
      content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
    Admitted:
      description: The request is allowed
      headers:
        X-Writ-Subject: {required: true, description: "TYPE:ID, with the id percent-encoded.", schema: {type: string}}
        X-Writ-Decision-Id: {required: true, schema: {type: string}}
    TurnedAway:
      description: The request is denied. 401 asks the user to sign in, or with a code refuses the proxy's key
      content: {application/json: {schema: {anyOf: [{$ref: "#/components/schemas/Denial"}, {$ref: "#/components/schemas/Error"}]}}}
    LoggedOut: {description: The session is revoked}
    Error400:
      description: The request is malformed, or a backend cannot express the manifest
      content: &error {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    Error401:
      description: The key is missing, unknown or revoked
      headers: {WWW-Authenticate: {required: true, schema: {type: string}}}
      content: *error
    Error403: {description: "The key has no access to this route or system, the user may not assign the role, or another site's page sent the request", content: *error}
    Error404: {description: The requested item does not exist, content: *error}
    Error409: {description: "The change would orphan stored data, or break a separation of duty", content: *error}
    Error412: {description: If-Match or If-None-Match does not hold, content: *error}
    Error413: {description: The body or the batch is too large, content: *error}
    Error422: {description: An engine rejected the manifest, content: *error}
    Error500: {description: An internal error occurred, content: *error}
    Error503:
      description: The hub is overloaded, or its database, its log or an engine is unavailable. A change may still have been made
      headers: {Retry-After: {required: true, schema: {type: string}}}
      content: *error

  # openapi.go adds Request, Decision and Manifest, and their parts as Manifest.data and so on.
  schemas:
    Error:
      type: object
      required: [code, error]
      properties:
        code: {type: string, description: "A stable code, such as invalid_request."}
        error: {type: string, description: A human-readable explanation.}
        problems: &problems
          type: array
          items:
            type: object
            required: [file, message]
            properties: {file: &text {type: string}, line: &count {type: integer, minimum: 0}, warning: &flag {type: boolean}, message: *text, suggestion: *text}
    Denial: {type: object, required: [error, decision_id], properties: {error: *text, decision_id: *text}}
    Ref: {type: object, required: [type, id], properties: {type: *text, id: *text}}
    Time: {type: string, format: date-time}
    PolicyVersion: {type: string, pattern: "^sha256:[0-9a-f]{64}$"}
    NextCursor: {type: string, description: Absent on the last page.}

    Requests:
      type: object
      required: [requests]
      additionalProperties: false
      properties: {requests: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Request"}}}
    Decisions:
      type: object
      required: [decisions]
      properties: {decisions: {type: array, description: In the same order as the requests., items: {$ref: "#/components/schemas/Decision"}}}

    AuthZENEntity:
      type: object
      additionalProperties: true
      properties: {type: *text, id: *text, properties: &object {type: object}}
    AuthZENParts:
      type: object
      additionalProperties: true
      properties:
        subject: {$ref: "#/components/schemas/AuthZENEntity"}
        action: {type: object, additionalProperties: true, required: [name], properties: {name: *text, properties: *object}}
        resource: {$ref: "#/components/schemas/AuthZENEntity"}
        context: *object
    AuthZENRequest: {allOf: [{$ref: "#/components/schemas/AuthZENParts"}], required: [subject, action, resource]}
    AuthZENRequests:
      description: The top-level fields are the defaults for each item.
      allOf: [{$ref: "#/components/schemas/AuthZENParts"}]
      additionalProperties: true
      properties:
        evaluations: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/AuthZENParts"}}
        options:
          type: object
          additionalProperties: true
          properties: {evaluations_semantic: {type: string, enum: [execute_all, deny_on_first_deny, permit_on_first_permit]}}
    AuthZENSearch:
      description: The side that is searched for needs only its type. A search for actions needs no action.
      allOf: [{$ref: "#/components/schemas/AuthZENParts"}]
      required: [subject, resource]
      additionalProperties: true
      properties: {page: {type: object, additionalProperties: true, properties: {token: *text, limit: *count}}}
    AuthZENDecision:
      type: object
      required: [decision]
      properties:
        decision: *flag
        context:
          type: object
          properties:
            error: {type: object, required: [status, message], properties: {status: *count, message: *text}}
            envelope: {$ref: "#/components/schemas/Decision"}
    AuthZENDecisions:
      description: A request with no evaluations is answered as a single one.
      oneOf:
        - {type: object, required: [evaluations], properties: {evaluations: {type: array, items: {$ref: "#/components/schemas/AuthZENDecision"}}}}
        - {$ref: "#/components/schemas/AuthZENDecision"}
    AuthZENResults:
      type: object
      required: [results]
      properties:
        results: {type: array, items: {type: object, properties: {type: *text, id: *text, name: *text}}}
        page: {type: object, required: [next_token, count], properties: {next_token: *text, count: *count}}
    AuthZENConfiguration:
      type: object
      required: [policy_decision_point, access_evaluation_endpoint]
      properties:
        policy_decision_point: &url {type: string, format: uri}
        access_evaluation_endpoint: *url
        access_evaluations_endpoint: *url
        search_subject_endpoint: *url
        search_resource_endpoint: *url
        search_action_endpoint: *url

    Receipt:
      type: object
      required: [revision]
      properties:
        policy_version: &version {$ref: "#/components/schemas/PolicyVersion"}
        revision: *count
        written: *count
        deleted: *count
        relationships_remaining: {type: integer, description: How many relationships still name a subject or a resource that was deleted.}
        dry_run: *flag
        warnings: *problems
    System:
      type: object
      required: [system, policy_version, revision, counts]
      properties:
        system: *text
        policy_version: *version
        revision: *count
        counts: {type: object, required: [subjects, resources, relationships], properties: {subjects: *count, resources: *count, relationships: *count}}
        manifest: {$ref: "#/components/schemas/Manifest", description: The manifest without its tests. It is omitted in a list.}
    Systems:
      type: object
      required: [systems]
      properties:
        systems: {type: array, items: {$ref: "#/components/schemas/System"}}
        next_cursor: &next {$ref: "#/components/schemas/NextCursor"}
    DataChange:
      type: object
      additionalProperties: false
      properties: {write: {$ref: "#/components/schemas/Manifest.data"}, delete: {$ref: "#/components/schemas/Manifest.data"}}
    Entity: {type: object, required: [type, id], properties: {type: *text, id: *text, attributes: *object}}
    Relationship:
      type: object
      required: [subject, relation, resource]
      properties:
        subject: {type: object, required: [type], properties: {type: *text, id: *text, relation: *text, wildcard: *flag}}
        relation: *text
        resource: &ref {$ref: "#/components/schemas/Ref"}
        condition: {type: object, required: [name], properties: {name: *text, context: *object}}
    DataPage:
      type: object
      required: [revision, subjects, resources, relationships]
      properties:
        revision: *count
        subjects: {type: array, items: {$ref: "#/components/schemas/Entity"}}
        resources: {type: array, items: {$ref: "#/components/schemas/Entity"}}
        relationships: {type: array, items: {$ref: "#/components/schemas/Relationship"}}
        next_cursor: *next
    History:
      type: object
      required: [changes]
      properties:
        changes:
          type: array
          items:
            type: object
            required: [revision, time, kind, written, deleted]
            properties:
              revision: *count
              time: &time {$ref: "#/components/schemas/Time"}
              kind: {type: string, description: "Such as register, load, write, rollback or remove."}
              actor: *text
              policy_version: *version
              written: *count
              deleted: *count
        next_cursor: *next
    Rollback:
      type: object
      description: One of revision and policy_version. With neither, the manifest before the live one.
      additionalProperties: false
      properties: {revision: *count, policy_version: *version, data: {type: boolean, description: Also restores the data of that revision.}}

    RoleItem:
      type: object
      description: The subject, the resource and the condition are written as in a manifest's relationship.
      required: [subject, role, resource]
      additionalProperties: false
      properties: {subject: {type: [string, object]}, role: *text, resource: {type: [string, object]}, condition: {type: [string, object]}, email: *text, username: *text}
    RoleChange:
      type: object
      required: [token]
      additionalProperties: false
      properties:
        token: {type: string, description: The assigner's own access token.}
        assign: {type: array, items: {$ref: "#/components/schemas/RoleItem"}}
        remove: {type: array, items: {$ref: "#/components/schemas/RoleItem"}}
    User: {type: object, required: [sub, verified], properties: {issuer: *text, sub: *text, email: *text, username: *text, verified: *flag}}
    Role:
      type: object
      required: [resource, role, subject]
      properties: &role {resource: *ref, role: *text, subject: *ref, subject_relation: *text, condition: *text, user: {$ref: "#/components/schemas/User"}}
    Roles: {type: object, required: [roles], properties: {roles: {type: array, items: {$ref: "#/components/schemas/Role"}}, next_cursor: *next}}
    RoleEvent:
      type: object
      required: [revision, time, event, change, resource, role, subject]
      properties:
        <<: *role
        revision: *count
        time: *time
        event: {type: string, enum: [assigned, removed]}
        by: {$ref: "#/components/schemas/User"}
        actor: *text
        change: {type: string, description: The kind of the change in the system's history.}
    RoleHistory: {type: object, required: [events], properties: {events: {type: array, items: {$ref: "#/components/schemas/RoleEvent"}}, next_cursor: *next}}

    KeyRequest:
      type: object
      required: [scope]
      additionalProperties: false
      properties:
        name: *text
        scope: &scope {type: string, enum: [check, write, admin]}
        system: {type: string, description: The only system that the key can access. The default is all systems.}
    Rotation: {type: object, additionalProperties: false, properties: {overlap: {type: string, description: "How long the old secret stays valid, such as 1h."}}}
    Key:
      type: object
      required: [id, name, scope, created_at]
      properties: &key {id: *text, name: *text, scope: *scope, system: *text, created_at: *time, rotated_at: *time, revoked_at: *time}
    Keys: {type: object, required: [keys], properties: {keys: {type: array, items: {$ref: "#/components/schemas/Key"}}}}
    IssuedKey:
      type: object
      required: [id, name, scope, created_at, key, revision]
      properties:
        <<: *key
        key: {type: string, description: The secret. It is not shown again.}
        revision: *count

    RevocationRequest:
      type: object
      required: [issuer]
      oneOf: [{required: [session]}, {required: [subject]}, {required: [organization]}]
      additionalProperties: false
      properties: &revocation
        issuer: *url
        session: *text
        subject: *text
        organization: *text
        entitlement: {type: string, description: Takes away only the roles that depend on this entitlement.}
        roles: {type: array, items: *text}
        suspend: {type: boolean, description: Refuses later tokens too until it is lifted.}
        reason: *text
    Revocation:
      type: object
      required: [id, issuer, revision, revoked_at, issued_until, steps]
      properties:
        <<: *revocation
        id: *text
        given_as: {type: string, description: "The subject as the request wrote it, if that was not the bare sub."}
        reached:
          type: object
          description: The subjects known to this hub that it covers. It is omitted in a list.
          required: [nobody, tokens, subjects, provisioned, summary]
          properties: {nobody: *flag, tokens: *count, subjects: *count, provisioned: *count, summary: *text}
        source: *text
        revision: *count
        actor: *text
        revoked_at: *time
        issued_until: *time
        lifted_at: *time
        lifted_by: *text
        steps:
          type: array
          items:
            type: object
            required: [target, state, late, queued_at]
            properties:
              target: {type: string, description: keycloak or redis.}
              state: {type: string, enum: [pending, done, skipped]}
              late: *flag
              queued_at: *time
              finished_at: *time
              problem: *text
              problem_at: *time
    Revocations:
      type: object
      required: [revocations]
      properties:
        revocations: {type: array, items: {$ref: "#/components/schemas/Revocation"}}
        next: {type: integer, description: The value of before for the next page. Absent on the last page.}
    Logout: {type: object, required: [logout_token], additionalProperties: true, properties: {logout_token: *text}}
    LogoutError: {type: object, required: [error], properties: {error: *text, error_description: *text}}

    Part: {type: object, required: [status], properties: {status: &status {type: string, enum: [ok, failing]}, problem: *text}}
    Health:
      type: object
      required: [status, state, manifests, backends]
      properties:
        status: {type: string, enum: [ok, degraded]}
        state: &part {$ref: "#/components/schemas/Part"}
        manifests: *part
        log: *part
        warnings: *problems
        warning_count: *count
        backends:
          type: array
          items:
            type: object
            required: [name, evaluator, status]
            properties: {name: *text, evaluator: *text, shadow: *flag, status: *status, problems: {type: object, description: By system., additionalProperties: *text}}
    Readiness: {type: object, required: [ready, state], properties: {ready: *flag, state: *part, log: *part}}
