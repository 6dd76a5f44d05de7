# With writ.yaml, OpenFGA's own model decides, and needs only the types and actions
# below. The rest says the same as that model, so any engine passes the tests too.
version: 1
system: wiki

conditions:
  until: {parameters: {end: timestamp}, expression: now < end}
  on_network: {parameters: {address: ipaddress, network: string}, expression: address.in_cidr(network)}

types:
  team:
    relations: {member: "[user]"}
  page:
    relations:
      writer: "[team#member, user with until]"
      reader: "[user, user with on_network] or writer"
    actions:
      read: {allow: [reader]}
      edit: {allow: [writer]}

policies:
  reader: {rebac: reader}
  writer: {rebac: writer}

data:
  relationships:
    - {subject: "user:ann", relation: member, resource: "team:docs"}
    - {subject: "team:docs#member", relation: writer, resource: "page:handbook"}
    - {subject: "user:bo", relation: writer, resource: "page:handbook", condition: {name: until, context: {end: 2026-04-01T00:00:00Z}}}
    - {subject: "user:cy", relation: reader, resource: "page:handbook", condition: {name: on_network, context: {network: 10.0.0.0/8}}}

tests:
  - {name: the team edits, subject: "user:ann", action: edit, resource: "page:handbook", expect: allow}
  - {name: a stranger does not read, subject: "user:eve", action: read, resource: "page:handbook", expect: deny}
  - {name: a contractor edits in March, subject: "user:bo", action: edit, resource: "page:handbook", now: 2026-03-02T10:00:00Z, expect: allow}
  - name: but not in May, whatever time the request claims
    subject: "user:bo"
    action: edit
    resource: "page:handbook"
    now: 2026-05-04T10:00:00Z
    context: {current_time: "2026-03-02T10:00:00Z"}
    expect: deny
  - {name: a guest reads in the office, subject: "user:cy", action: read, resource: "page:handbook", context: {address: 10.1.2.3}, expect: allow}
  - {name: but not at home, subject: "user:cy", action: read, resource: "page:handbook", context: {address: 192.0.2.7}, expect: deny}
