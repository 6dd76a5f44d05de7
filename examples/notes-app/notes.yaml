version: 1
system: notes

subjects:
  user: {}

# Roles that guard.RequireRole can ask about.
global_roles: [admin]

types:
  note:
    relations:
      reader: "[user, user:*]"
    actions:
      read: {allow: [reader, admin], strategy: affirmative}

policies:
  reader: {rebac: reader}
  admin:  {rbac: {roles: [admin]}}

data:
  relationships:
    - {subject: "user:*", relation: reader, resource: "note:welcome"}

tests:
  - {name: anyone reads the welcome, subject: "user:ann", action: read, resource: "note:welcome", expect: allow}
  - {name: and nothing else, subject: "user:ann", action: read, resource: "note:salaries", expect: deny}
  - {name: an admin has the role, subject: {type: user, id: bo, properties: {roles: [admin]}}, action: "role:admin", resource: "writ.roles:notes", expect: allow}
