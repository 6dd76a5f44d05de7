# A Writ manifest describes one protected system. Try:
#   writ test
#   writ check user:ann edit document:plan --explain
# For completion in an editor, run "writ schema manifest > .manifest.schema.json".
# yaml-language-server: $schema=.manifest.schema.json
version: 1
system: SYSTEM

# Who can act. Every subject also has id, roles, groups, scopes and tenant.
subjects:
  user:
    attributes: {department: string}

# What they act on. An action is allowed only when its allow list is true and
# every policy in its deny list is false. A missing attribute never allows.
types:
  document:
    attributes: {locked: bool}
    # Relations are in OpenFGA's language.
    relations:
      editor: "[user]"
      viewer: "[user] or editor"
    actions:
      # affirmative: any one policy will do. Without a strategy, all must be true.
      read: {allow: [admin, viewer], strategy: affirmative}
      edit: {allow: [admin, editor], strategy: affirmative, deny: [locked]}

# Each policy has one model: rbac, abac, rebac, sbac, dsac, radac or pbac.
policies:
  admin:  {rbac: {roles: [admin]}}
  viewer: {rebac: viewer}
  editor: {rebac: editor}
  locked: {abac: resource.locked}   # CEL over subject, resource, action, context and now

# Facts that the hub keeps. A request can bring its own as properties.
data:
  subjects:
    - {type: user, id: root, roles: [admin]}
  resources:
    - {type: document, id: plan, attributes: {locked: false}}
    - {type: document, id: contract, attributes: {locked: true}}
  relationships:
    - {subject: "user:ann", relation: editor, resource: "document:plan"}

tests:
  - {name: an editor edits, subject: "user:ann", action: edit, resource: "document:plan", expect: allow}
  - {name: a stranger cannot read, subject: "user:bo", action: read, resource: "document:plan", expect: deny}
  - {name: a lock stops even an admin, subject: "user:root", action: edit, resource: "document:contract", expect: deny}
