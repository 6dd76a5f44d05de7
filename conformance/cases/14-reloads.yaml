version: 1
category: reloads
manifest:
  types: {doc: {actions: {edit: {allow: [editor, staff]}}}}
  policies: {editor: {rbac: {roles: [editor]}}, staff: {rbac: {groups: [staff]}}}
  data:
    subjects:
      - {type: user, id: ann, roles: [editor], groups: [staff]}
      - {type: user, id: bo, roles: [admin], groups: [staff]}
template: {allow: [user:ann edit doc:1], deny: [user:bo edit doc:1]}
cases:
  - name: a changed policy decides at once, and so does changing it back
    then:
      - {reload: {policies: {editor: {rbac: {roles: [admin]}}}}, allow: [user:bo edit doc:1], deny: [user:ann edit doc:1]}
      - {reload: {policies: {editor: {rbac: {roles: [editor]}}}}, allow: [user:ann edit doc:1], deny: [user:bo edit doc:1]}
  - name: a deny policy is added, and removed
    then:
      - {reload: {types: {doc: {actions: {edit: {deny: [staff]}}}}}, deny: [user:ann edit doc:1]}
      - {reload: {types: {doc: {actions: {edit: {deny: null}}}}}, allow: [user:ann edit doc:1]}
  - name: a strategy is changed
    then: [{reload: {types: {doc: {actions: {edit: {strategy: affirmative}}}}}, allow: [user:bo edit doc:1], deny: [user:cy edit doc:1]}]
  - name: an allow list that is emptied denies
    then: [{reload: {types: {doc: {actions: {edit: {allow: []}}}}, policies: null}, deny: [user:ann edit doc:1, user:bo edit doc:1]}]
  - name: an action is removed, and comes back without its old policies
    then:
      - reload: {types: {doc: {actions: {edit: null, view: {allow: [staff]}}}}}
        allow: [user:bo view doc:1]
        deny: [{does: edit, refused: unknown_action}]
      - reload: {types: {doc: {actions: {edit: {allow: [admin]}}}}, policies: {admin: {rbac: {roles: [admin]}}}}
        allow: [user:bo edit doc:1]
        deny: [user:ann edit doc:1]
  - name: a policy changes its model and keeps its name
    then:
      - reload: {policies: {editor: {rbac: null, sbac: {scopes: [editor]}}}}
        allow: [{does: edit, subject: {scopes: [editor]}}]
        deny: [user:ann edit doc:1]
  - name: written data outlives a reload
    then:
      - write: {subjects: [{type: user, id: cy, roles: [editor], groups: [staff]}]}
      - {reload: {types: {doc: {actions: {view: {allow: [staff]}}}}}, allow: [user:cy edit doc:1, user:cy view doc:1]}
---
version: 1
category: reloads
manifest:
  types: {doc: {relations: {author: "[user]", viewer: "[user] or author"}, actions: {view: {allow: [views]}}}}
  policies: {views: {rebac: viewer}}
  data:
    relationships:
      - &ann {subject: user:ann, relation: author, resource: doc:1}
      - &bo {subject: user:bo, relation: viewer, resource: doc:1}
template: {allow: [user:ann view doc:1, user:bo view doc:1], deny: [user:cy view doc:1]}
cases:
  - name: a relation is redefined over the same data
    then: [{reload: {types: {doc: {relations: {viewer: "[user]"}}}}, allow: [user:bo view doc:1], deny: [user:ann view doc:1]}]
  - name: a relationship that leaves the manifest is gone, and a written one stays
    then:
      - write: {relationships: [&cy {subject: user:cy, relation: viewer, resource: doc:1}]}
      - {reload: {data: {relationships: [*ann]}}, allow: [user:cy view doc:1], deny: [user:bo view doc:1]}
  - name: going back to an earlier manifest does not bring back its deleted data
    then:
      - reload: {types: {doc: {actions: {peek: {allow: [views]}}}}}
      - delete: {relationships: [*bo]}
      - {reload: {types: {doc: {actions: {peek: null}}}}, allow: [user:ann view doc:1], deny: [user:bo view doc:1]}
  - name: a system that is removed and registered again has lost what was written
    then:
      - {write: {relationships: [*cy]}, allow: [user:cy view doc:1]}
      - {remove: true, allow: [user:bo view doc:1], deny: [user:cy view doc:1]}
