# An archive that organizations subscribe to. Exporting is sold separately, as an entitlement.
version: 1
system: archive

types:
  record:
    actions:
      read: {allow: [reader]}
      export: {allow: [reader, exporter]}

policies:
  reader: {rbac: {roles: [reader]}}
  exporter: {rbac: {roles: [exporter]}}

data:
  subjects:
    - {type: user, id: ann, tenant: acme, roles: [reader, exporter]}
    - {type: user, id: bob, tenant: globex, roles: [reader]}

tests:
  - {name: an exporter exports, subject: "user:ann", action: export, resource: "record:1", expect: allow}
  - {name: a reader does not, subject: "user:bob", action: export, resource: "record:1", expect: deny}
