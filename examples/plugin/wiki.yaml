version: 1
system: wiki

types:
  page:
    actions:
      edit: {allow: [editor], deny: [suspended]}
      delete: {allow: [owner]}

policies:
  editor: {rbac: {roles: [editor]}}
  suspended: {rbac: {groups: [suspended]}}
  owner: {abac: resource.owner == subject.id}

data:
  subjects:
    - {type: user, id: ann, roles: [editor]}
    - {type: user, id: bob, roles: [editor], groups: [suspended]}
  resources:
    - {type: page, id: home, owner: ann}

tests:
  - {name: an editor edits, subject: "user:ann", action: edit, resource: "page:home", expect: allow}
  - {name: not while suspended, subject: "user:bob", action: edit, resource: "page:home", expect: deny}
  - {name: nor does a stranger, subject: "user:cy", action: edit, resource: "page:home", expect: deny}
  - {name: the owner deletes, subject: "user:ann", action: delete, resource: "page:home", expect: allow}
