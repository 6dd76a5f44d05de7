# The fixture of OpenID's AuthZEN certification scenario.
version: 1
system: certification

subjects:
  user:
    attributes: {role: string, known: bool}
    stored_only: [known]

types:
  record:
    attributes: {status: string}
    actions:
      read:   {allow: [known]}
      write:  {allow: [admin-on-archived, user-on-active], strategy: affirmative}
      delete: {allow: [known, soft], attributes: {soft: bool}}

policies:
  known:             {abac: subject.known}
  soft:              {abac: action.soft}
  admin-on-archived: {abac: subject.role == "admin" && resource.status == "archived"}
  user-on-active:    {abac: 'subject.known && !(has(subject.role) && subject.role == "admin") && resource.status != "archived"'}

data:
  subjects:
    - {type: user, id: alice, attributes: {known: true}}
    - {type: user, id: bob, attributes: {known: true, role: admin}}
  resources:
    - {type: record, id: record-1, attributes: {status: active}}
    - {type: record, id: record-2, attributes: {status: archived}}

tests:
  - {subject: "user:alice", action: read, resource: "record:record-1", expect: allow}
  - {subject: "user:alice", action: write, resource: "record:record-1", expect: allow}
  - {subject: "user:alice", action: read, resource: "record:record-2", expect: allow}
  - {subject: "user:alice", action: write, resource: "record:record-2", expect: deny}
  - {subject: "user:bob", action: read, resource: "record:record-1", expect: allow}
  - {subject: "user:bob", action: write, resource: "record:record-1", expect: deny}
  - {subject: "user:bob", action: write, resource: "record:record-2", expect: allow}
  - {name: a soft delete, subject: "user:alice", action: {name: delete, properties: {soft: true}}, resource: "record:record-1", expect: allow}
  - {name: a hard delete, subject: "user:alice", action: {name: delete, properties: {soft: false}}, resource: "record:record-1", expect: deny}
