# Cedar's own files decide here, and need only the types and the names of the actions.
# The rest says the same rules in a manifest's terms, so that the two can be compared:
#   writ check -d examples/cedar-policies --backend own,native User:ann read Page:holidays
version: 1
system: wiki

subjects:
  User: {}
context: {ip: ipaddress}

types:
  Team:
    relations: {member: "[User, Team#member]"}
  Page:
    attributes: {locked: bool}
    relations: {reader: "[Team#member]", author: "[User]"}
    actions:
      read: {allow: [reader]}
      edit: {allow: [author, office], deny: [locked]}

policies:
  reader: {rebac: reader}
  author: {rebac: author}
  office: {abac: 'context.ip.in_cidr("10.0.0.0/8")'}
  locked: {abac: resource.locked}

data:
  resources:
    - {type: Page, id: holidays, attributes: {locked: false}}
    - {type: Page, id: salaries, attributes: {locked: true}}
  relationships:
    - {subject: "User:ann", relation: member, resource: "Team:people"}
    - {subject: "Team:people#member", relation: member, resource: "Team:staff"}
    - {subject: "Team:staff#member", relation: reader, resource: "Page:holidays"}
    - {subject: "User:ann", relation: author, resource: "Page:holidays"}
    - {subject: "User:ann", relation: author, resource: "Page:salaries"}

tests:
  - {name: a member of a team within staff reads the handbook, subject: "User:ann", action: read, resource: "Page:holidays", expect: allow}
  - {name: a guest does not, subject: "User:gus", action: read, resource: "Page:holidays", expect: deny}
  - {name: the author edits from the office, subject: "User:ann", action: edit, resource: "Page:holidays", context: {ip: 10.1.2.3}, expect: allow}
  - {name: but not from elsewhere, subject: "User:ann", action: edit, resource: "Page:holidays", context: {ip: 192.0.2.7}, expect: deny}
  - {name: nor a locked page, subject: "User:ann", action: edit, resource: "Page:salaries", context: {ip: 10.1.2.3}, expect: deny}
