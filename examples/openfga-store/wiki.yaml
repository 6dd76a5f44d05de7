# OpenFGA's own model decides, so the manifest only lists types and actions.
version: 1
system: wiki

types:
  page:
    actions:
      read: {}
      edit: {}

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
