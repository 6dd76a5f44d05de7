version: 1
system: reports

types:
  report:
    attributes: {pages: int, embargoed: bool}
    actions:
      read:    {allow: [analyst, author], strategy: affirmative}
      publish: {allow: [author, short], deny: [embargoed]}

policies:
  analyst:   {rbac: {roles: [analyst]}}
  author:    {abac: resource.owner == subject.id}
  short:     {abac: resource.pages <= 50}
  embargoed: {abac: resource.embargoed}

data:
  subjects:
    - {type: user, id: ann, roles: [analyst]}
  resources:
    - {type: report, id: q3, path: /reports/q3, owner: bob, labels: [finance], attributes: {pages: 12, embargoed: false}}
    - {type: report, id: q4, path: /reports/q4, owner: bob, labels: [finance], attributes: {pages: 9, embargoed: true}}

tests:
  - {name: an analyst reads, subject: "user:ann", action: read, resource: "report:q3", expect: allow}
  - {name: but does not publish, subject: "user:ann", action: publish, resource: "report:q3", expect: deny}
  - {name: the author publishes, subject: "user:bob", action: publish, resource: "report:q3", expect: allow}
  - {name: unless there is an embargo, subject: "user:bob", action: publish, resource: "report:q4", expect: deny}
