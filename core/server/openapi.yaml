# openapi.go joins this to openapi_components.yaml, and spells out two shorthands:
#   x-errors       the statuses that have the usual error body
#   x-system-path  where the same operations are served for one named system
openapi: 3.1.0
info:
  title: Writ
  version: "1"
  description: >-
    An authorization hub. A deny is an answer, not an error: go ahead only when a decision's effect is allow.
    Responses may gain fields. A caller's X-Request-Id is echoed.
    The console's pages, SCIM and Envoy's gRPC method are not described here.
security: [{key: []}]
paths:
  /v1/check:
    post:
      operationId: check
      tags: [checks]
      summary: Decide one request
      security: [{key: [check]}, {}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Decision"}}}}}
      x-errors: [400, 401, 403, 413, 503]
  /v1/check/batch:
    post:
      operationId: checkBatch
      tags: [checks]
      summary: Decide several requests
      description: A malformed request gets a failed decision in its place.
      security: [{key: [check]}, {}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Requests"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Decisions"}}}}}
      x-errors: [400, 401, 403, 413, 503]
  /access/v1/evaluation:
    x-system-path: "/systems/{system}/access/v1/evaluation"
    post:
      operationId: evaluate
      tags: [authzen]
      summary: Decide one AuthZEN request
      security: [{key: [check]}, {}]
      parameters: [{$ref: "#/components/parameters/envelope"}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENRequest"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENDecision"}}}}}
      x-errors: [400, 401, 403, 413, 503]
  /access/v1/evaluations:
    x-system-path: "/systems/{system}/access/v1/evaluations"
    post:
      operationId: evaluateMany
      tags: [authzen]
      summary: Decide several AuthZEN requests
      security: [{key: [check]}, {}]
      parameters: [{$ref: "#/components/parameters/envelope"}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENRequests"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENDecisions"}}}}}
      x-errors: [400, 401, 403, 413, 503]
  /access/v1/search/subject:
    x-system-path: "/systems/{system}/access/v1/search/subject"
    post:
      operationId: searchSubjects
      tags: [authzen]
      summary: List the subjects that are allowed
      security: [{key: [check]}, {}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENSearch"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENResults"}}}}}
      x-errors: [400, 401, 403, 413, 500, 503]
  /access/v1/search/resource:
    x-system-path: "/systems/{system}/access/v1/search/resource"
    post:
      operationId: searchResources
      tags: [authzen]
      summary: List the resources that are allowed
      security: [{key: [check]}, {}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENSearch"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENResults"}}}}}
      x-errors: [400, 401, 403, 413, 500, 503]
  /access/v1/search/action:
    x-system-path: "/systems/{system}/access/v1/search/action"
    post:
      operationId: searchActions
      tags: [authzen]
      summary: List the actions that are allowed
      security: [{key: [check]}, {}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENSearch"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENResults"}}}}}
      x-errors: [400, 401, 403, 413, 500, 503]
  /.well-known/authzen-configuration:
    x-system-path: "/.well-known/authzen-configuration/systems/{system}"
    get:
      operationId: getAuthZENConfiguration
      tags: [authzen]
      summary: List the AuthZEN endpoints
      security: []
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/AuthZENConfiguration"}}}}}
      x-errors: [503]
  /v1/gateway:
    x-system-path: "/v1/gateway/{system}"
    get:
      operationId: forwardAuth
      tags: [gateway]
      summary: Decide a request that a proxy has received
      description: Every method is handled in the same way. writ.yaml can name another pair of headers.
      security: [{proxyKey: [check], userToken: []}, {userToken: []}]
      parameters:
        - {name: X-Forwarded-Method, in: header, description: "The end user's method.", schema: {type: string}}
        - {name: X-Forwarded-Uri, in: header, description: "The end user's path and query.", schema: {type: string}}
      responses:
        "200": {$ref: "#/components/responses/Admitted"}
        "401": {$ref: "#/components/responses/TurnedAway"}
        "403": {$ref: "#/components/responses/TurnedAway"}
      x-errors: [503]
  /v1/systems:
    get:
      operationId: listSystems
      tags: [systems]
      summary: List the systems
      security: [{key: [write]}]
      parameters:
        - {name: limit, in: query, description: "The maximum number of items in a page.", schema: {type: integer, minimum: 1, maximum: 1000, default: 1000}}
        - {$ref: "#/components/parameters/cursor"}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Systems"}}}}}
      x-errors: [400, 401, 403, 500, 503]
  /v1/systems/{system}:
    parameters: [{$ref: "#/components/parameters/system"}]
    get:
      operationId: getSystem
      tags: [systems]
      summary: Read a system and its manifest
      description: The ETag is the policy version.
      security: [{key: [write]}]
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/System"}}}}}
      x-errors: [400, 401, 403, 404, 500, 503]
    put:
      operationId: registerSystem
      tags: [systems]
      summary: Register a manifest
      description: It goes live only once every backend that decides for it has accepted it.
      security: [{key: [admin]}]
      parameters:
        - {$ref: "#/components/parameters/dry_run"}
        - {$ref: "#/components/parameters/If-Match"}
        - {$ref: "#/components/parameters/If-None-Match"}
      requestBody: {required: true, content: {application/yaml: {schema: {$ref: "#/components/schemas/Manifest"}}, application/json: {schema: {$ref: "#/components/schemas/Manifest"}}}}
      responses: {"200": {$ref: "#/components/responses/Changed"}}
      x-errors: [400, 401, 403, 404, 409, 412, 413, 422, 500, 503]
    delete:
      operationId: removeSystem
      tags: [systems]
      summary: Unregister a system, with its data
      security: [{key: [admin]}]
      parameters:
        - {$ref: "#/components/parameters/dry_run"}
        - {$ref: "#/components/parameters/If-Match"}
        - {$ref: "#/components/parameters/If-None-Match"}
      responses: {"200": {$ref: "#/components/responses/Changed"}}
      x-errors: [400, 401, 403, 404, 412, 500, 503]
  /v1/systems/{system}/data:
    parameters: [{$ref: "#/components/parameters/system"}]
    get:
      operationId: readData
      tags: [systems]
      summary: Read a page of a system's data
      description: The ETag is the revision.
      security: [{key: [write]}]
      parameters:
        - {name: limit, in: query, description: "The maximum number of items in a page.", schema: {type: integer, minimum: 1, maximum: 10000, default: 1000}}
        - {$ref: "#/components/parameters/cursor"}
        - {name: kind, in: query, description: "Only items of this kind.", schema: {type: string, enum: [subjects, resources, relationships]}}
        - {name: subject, in: query, description: "Filters by subject, written as TYPE or TYPE:ID.", schema: {type: string}}
        - {name: resource, in: query, description: "Filters by resource, written as TYPE or TYPE:ID.", schema: {type: string}}
        - {name: relation, in: query, description: "Only relationships of this name.", schema: {type: string}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/DataPage"}}}}}
      x-errors: [400, 401, 403, 404, 500, 503]
    post:
      operationId: writeData
      tags: [systems]
      summary: Delete and write data, atomically
      security: [{key: [write]}]
      parameters:
        - {$ref: "#/components/parameters/dry_run"}
        - {$ref: "#/components/parameters/If-Match"}
        - {$ref: "#/components/parameters/If-None-Match"}
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/DataChange"}}}}
      responses: {"200": {$ref: "#/components/responses/Changed"}}
      x-errors: [400, 401, 403, 404, 409, 412, 413, 500, 503]
  /v1/systems/{system}/history:
    parameters: [{$ref: "#/components/parameters/system"}]
    get:
      operationId: readHistory
      tags: [systems]
      summary: List a system's changes, newest first
      security: [{key: [write]}]
      parameters:
        - {name: limit, in: query, description: "The maximum number of items in a page.", schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {$ref: "#/components/parameters/cursor"}
        - {name: manifests, in: query, description: "Leaves out data writes.", schema: {type: boolean}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/History"}}}}}
      x-errors: [400, 401, 403, 404, 500, 503]
  /v1/systems/{system}/rollback:
    parameters: [{$ref: "#/components/parameters/system"}]
    post:
      operationId: rollBack
      tags: [systems]
      summary: Make an earlier manifest live again
      security: [{key: [admin]}]
      parameters:
        - {$ref: "#/components/parameters/dry_run"}
        - {$ref: "#/components/parameters/If-Match"}
        - {$ref: "#/components/parameters/If-None-Match"}
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/Rollback"}}}}
      responses: {"200": {$ref: "#/components/responses/Changed"}}
      x-errors: [400, 401, 403, 404, 409, 412, 413, 422, 500, 503]
  /v1/systems/{system}/roles:
    parameters: [{$ref: "#/components/parameters/system"}]
    get:
      operationId: listRoles
      tags: [roles]
      summary: List the project roles that are assigned
      security: [{key: [write]}]
      parameters:
        - {name: limit, in: query, description: "The maximum number of items in a page.", schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {$ref: "#/components/parameters/cursor"}
        - {name: subject, in: query, description: "Filters by subject, written as TYPE:ID.", schema: {type: string}}
        - {name: resource, in: query, description: "Filters by resource, written as TYPE:ID.", schema: {type: string}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Roles"}}}}}
      x-errors: [400, 401, 403, 404, 500, 503]
    post:
      operationId: changeRoles
      tags: [roles]
      summary: Assign and remove project roles, atomically
      security: [{key: [write]}]
      parameters:
        - {$ref: "#/components/parameters/dry_run"}
        - {$ref: "#/components/parameters/If-Match"}
        - {$ref: "#/components/parameters/If-None-Match"}
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/RoleChange"}}}}
      responses: {"200": {$ref: "#/components/responses/Changed"}}
      x-errors: [400, 401, 403, 404, 409, 412, 413, 500, 503]
  /v1/systems/{system}/roles/history:
    parameters: [{$ref: "#/components/parameters/system"}]
    get:
      operationId: readRoleHistory
      tags: [roles]
      summary: List assignments and removals, newest first
      security: [{key: [write]}]
      parameters:
        - {name: limit, in: query, description: "The maximum number of items in a page.", schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {$ref: "#/components/parameters/cursor"}
        - {name: subject, in: query, description: "Filters by subject, written as TYPE:ID.", schema: {type: string}}
        - {name: resource, in: query, description: "Filters by resource, written as TYPE:ID.", schema: {type: string}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/RoleHistory"}}}}}
      x-errors: [400, 401, 403, 404, 500, 503]
  /v1/keys:
    get:
      operationId: listKeys
      tags: [keys]
      summary: List the keys
      security: [{key: [admin]}]
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Keys"}}}}}
      x-errors: [400, 401, 403, 500, 503]
    post:
      operationId: createKey
      tags: [keys]
      summary: Create a key
      security: [{key: [admin]}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/KeyRequest"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/IssuedKey"}}}}}
      x-errors: [400, 401, 403, 413, 500, 503]
  /v1/keys/{id}:
    parameters: [{$ref: "#/components/parameters/id"}]
    delete:
      operationId: revokeKey
      tags: [keys]
      summary: Revoke a key
      security: [{key: [admin]}]
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}}}
      x-errors: [400, 401, 403, 404, 500, 503]
  /v1/keys/{id}/rotate:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: rotateKey
      tags: [keys]
      summary: Rotate a key's secret
      security: [{key: [admin]}]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/Rotation"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/IssuedKey"}}}}}
      x-errors: [400, 401, 403, 404, 413, 500, 503]
  /v1/revocations:
    get:
      operationId: listRevocations
      tags: [revocations]
      summary: List revocations, newest first
      security: [{key: [admin]}]
      parameters:
        - {name: limit, in: query, description: "The maximum number of items in a page.", schema: {type: integer, minimum: 1, maximum: 10000, default: 100}}
        - {name: before, in: query, description: "The value of next in the previous page.", schema: {type: integer, minimum: 0}}
        - {name: issuer, in: query, description: "Only those of this issuer.", schema: {type: string}}
        - {name: session, in: query, description: "Only those of this session.", schema: {type: string}}
        - {name: subject, in: query, description: "Only those of this subject.", schema: {type: string}}
        - {name: organization, in: query, description: "Only those of this organization.", schema: {type: string}}
        - {name: standing, in: query, description: "Only those that last until they are lifted.", schema: {type: boolean}}
        - {name: pending, in: query, description: "Only those with an unfinished step.", schema: {type: boolean}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Revocations"}}}}}
      x-errors: [400, 401, 403, 500, 503]
    post:
      operationId: revoke
      tags: [revocations]
      summary: Revoke a session, a subject or an organization
      security: [{key: [admin]}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/RevocationRequest"}}}}
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}}}
      x-errors: [400, 401, 403, 413, 500, 503]
  /v1/revocations/{id}:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: getRevocation
      tags: [revocations]
      summary: Read a revocation and its steps
      security: [{key: [admin]}]
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}}}
      x-errors: [400, 401, 403, 404, 500, 503]
  /v1/revocations/{id}/lift:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: liftRevocation
      tags: [revocations]
      summary: Lift a suspension, or an entitlement's revocation
      security: [{key: [admin]}]
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}}}
      x-errors: [400, 401, 403, 404, 500, 503]
  /v1/backchannel-logout:
    post:
      operationId: backchannelLogout
      tags: [revocations]
      summary: End a session, by OpenID Connect Back-Channel Logout
      security: []
      requestBody: {required: true, content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/Logout"}}}}
      responses:
        "200": {$ref: "#/components/responses/LoggedOut"}
        "400": {description: Any failure, content: {application/json: {schema: {$ref: "#/components/schemas/LogoutError"}}}}
      x-errors: [503]
  /healthz:
    get:
      operationId: getHealth
      tags: [operations]
      summary: Report the health of each component
      description: If the hub listens on more than loopback, only an admin key sees the problems.
      security: [{}, {key: [admin]}]
      responses: {"200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}}}
  /readyz:
    get:
      operationId: getReadiness
      tags: [operations]
      summary: Report whether checks can be decided
      security: [{}, {key: [admin]}]
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: "#/components/schemas/Readiness"}}}}
        "503": {description: Every check would deny, content: {application/json: {schema: {$ref: "#/components/schemas/Readiness"}}}}
  /metrics:
    get:
      operationId: getMetrics
      tags: [operations]
      summary: Read the metrics in Prometheus's format
      security: []
      responses:
        "200": {description: OK, content: {text/plain: {schema: {type: string}}}}
        "503": {description: Too many scrapes at once, content: {text/plain: {schema: {type: string}}}}
  /openapi.json:
    get:
      operationId: getOpenAPI
      tags: [operations]
      summary: Read this document
      security: []
      responses: {"200": {description: OK, content: {application/json: {schema: {type: object, required: [openapi, paths]}}}}}
      x-errors: [500, 503]
