# A service behind a proxy. The proxy asks Writ about each request, and the
# routes below say which check that is.
version: 1
system: shop

subjects:
  user: {}

types:
  order:
    stored_only: [owner]
    actions:
      read:   {allow: [customer, support], strategy: affirmative}
      cancel: {allow: [customer, confirmed]}
  report:
    actions:
      read: {allow: [support]}

policies:
  customer:  {abac: resource.owner == subject.id}
  support:   {rbac: {roles: [support]}}
  confirmed: {abac: 'context.headers["x-confirm"] == "yes"'}

gateway:
  headers: [X-Confirm]
  routes:
    - {method: [GET, HEAD], path: "/orders/{id}", action: read, resource: "order:{id}"}
    - {method: DELETE, path: "/orders/{id}", action: cancel, resource: "order:{id}"}
    - {method: GET, path: /orders/summary, action: read, resource: "report:orders"}

data:
  resources:
    - {type: order, id: "1001", owner: ann}
    - {type: order, id: "1002", owner: bo}

tests:
  - {name: a customer reads their order, subject: "user:ann", action: read, resource: "order:1001", expect: allow}
  - {name: and nobody else's, subject: "user:ann", action: read, resource: "order:1002", expect: deny}
  - {name: cancelling needs the header, subject: "user:ann", action: cancel, resource: "order:1001", expect: deny}
