# Cedar's own policies decide, so the manifest lists only types and actions.
version: 1
system: wiki

subjects:
  User: {}
types:
  Page:
    actions: {read: {}, edit: {}}

tests:
  - {name: a member of a team within staff reads the handbook, subject: "User:ann", action: read, resource: "Page:holidays", expect: allow}
  - {name: a guest does not, subject: "User:gus", action: read, resource: "Page:holidays", expect: deny}
  - {name: the author edits from the office, subject: "User:ann", action: edit, resource: "Page:holidays", context: {ip: 10.1.2.3}, expect: allow}
  - {name: but not from elsewhere, subject: "User:ann", action: edit, resource: "Page:holidays", context: {ip: 192.0.2.7}, expect: deny}
  - {name: nor a locked page, subject: "User:ann", action: edit, resource: "Page:salaries", context: {ip: 10.1.2.3}, expect: deny}
