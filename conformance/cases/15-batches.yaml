version: 1
category: batches
manifest: &mixed
  types:
    doc:
      attributes: {s: string}
      relations: {viewer: "[user]"}
      actions: {edit: {allow: [editor]}, open: {allow: [editor], deny: [shut]}, view: {allow: [views]}}
    note: {actions: {edit: {allow: [admin]}}}
  policies: {editor: {rbac: {roles: [editor]}}, admin: {rbac: {roles: [admin]}}, shut: {abac: 'resource.s == "shut"'}, views: {rebac: viewer}}
  data:
    subjects: [{type: user, id: ann, roles: [editor]}, {type: user, id: bo, roles: [admin]}]
    relationships: [{times: 60, item: {subject: "user:u<<i>>", relation: viewer, resource: "doc:<<i>>"}}]
template: {batch: true}
cases:
  - name: answers come in the order of the requests
    allow: [user:ann edit doc:1, user:ann edit doc:2, user:ann edit doc:3]
    deny: [user:bo edit doc:1, user:cy edit doc:2]
  - name: the same request may be in a batch many times
    allow: [{times: 5, item: user:ann edit doc:1}]
    deny: [{times: 5, item: user:bo edit doc:1}]
  - name: one grant does not carry over to other actions and types
    allow: [user:ann edit doc:1, user:bo edit note:1]
    deny: [user:ann edit note:1, user:bo edit doc:1, user:ann open doc:1]
  - name: each request has its own subject properties
    allow: [{times: 3, item: {who: user:cy, does: edit, subject: {roles: [editor]}}}]
    deny: [{times: 3, item: user:cy edit doc:1}]
  - name: each request has its own resource properties, and an unknown spoils no other
    allow: [{times: 3, item: {does: open, resource: {s: ajar}}}]
    deny: [{does: open, resource: {s: shut}}, {does: open}]
  - name: requests that the hub refuses do not shift the others
    allow: [{times: 3, item: user:ann edit doc:1}]
    deny: [{does: nothing, refused: unknown_action}, {does: edit, resource: {s: 1}, refused: invalid_attribute}, user:bo edit doc:1]
  - name: a hostile id spoils no other request
    allow: [user:u1 view doc:1, user:u2 view doc:2, user:u3 view doc:3]
    deny: [{who: "user:a b", does: view, on: "doc:*"}, "user:u1#viewer view doc:1:1"]
  - name: a batch of 120 is larger than an engine's own
    allow: [{times: 60, item: "user:u<<i>> view doc:<<i>>"}]
    deny: [{times: 60, item: "user:u<<i>> view doc:<<i+1>>"}]
  - name: a batch of 202 with properties
    allow: [{times: 101, item: {who: "user:p<<i>>", does: edit, subject: {roles: [editor, "r<<i>>"]}}}]
    deny: [{times: 101, item: {who: "user:p<<i>>", does: edit, subject: {roles: ["r<<i>>"]}}}]
---
version: 1
category: concurrency
manifest: *mixed
cases:
  - name: callers at once each get their own answer
    callers: 16
    allow: [user:ann edit doc:1, user:bo edit note:1]
    deny: [user:bo edit doc:1, user:ann edit note:1]
  - name: one caller's properties never reach another's check
    callers: 16
    allow: [{who: user:cy, does: open, subject: {roles: [editor]}, resource: {s: ajar}}]
    deny: [{who: user:cy, does: open, resource: {s: ajar}}, {who: user:cy, does: open, subject: {roles: [editor]}}]
  - name: batches at once are not mixed up
    callers: 8
    batch: true
    allow: [{times: 10, item: "user:u<<i>> view doc:<<i>>"}]
    deny: [{times: 10, item: "user:u<<i>> view doc:<<i+1>>"}]
  - name: a role and an attribute that change together are never seen apart
    callers: 3
    allow: [user:bo edit note:1]
    deny: [user:cy open doc:1]
    during:
      - &able {write: {subjects: [{type: user, id: cy, roles: [editor]}], resources: [{type: doc, id: "1", attributes: {s: shut}}]}}
      - &ajar {write: {subjects: [{type: user, id: cy}], resources: [{type: doc, id: "1", attributes: {s: ajar}}]}}
      - *able
      - *ajar
      - *able
      - *ajar
  - name: checks during reloads see one manifest or the other
    callers: 3
    allow: [user:bo edit note:1]
    deny: [user:cy edit doc:1, {who: user:cy, does: edit, subject: {roles: [editor2]}}]
    during:
      - &wide {reload: {policies: {editor: {rbac: {roles: [editor2]}}, stop: {rbac: {roles: [editor2]}}}, types: {doc: {actions: {edit: {deny: [stop]}}}}}}
      - {reload: {policies: {editor: {rbac: {roles: [editor]}}, stop: null}, types: {doc: {actions: {edit: {deny: null}}}}}}
      - *wide
---
version: 1
category: concurrency
manifest:
  types: {doc: {relations: {viewer: "[user]", banned: "[user]"}, actions: {view: {allow: [views], deny: [banned]}}}}
  policies: {views: {rebac: viewer}, banned: {rebac: banned}}
  data: {relationships: [{subject: user:bo, relation: viewer, resource: doc:1}]}
template: {callers: 3, allow: [user:bo view doc:1], deny: [user:ann view doc:1]}
cases:
  - name: a grant and a ban that come and go together are never seen apart
    during:
      - write: &both {relationships: [{subject: user:ann, relation: viewer, resource: doc:1}, {subject: user:ann, relation: banned, resource: doc:1}]}
      - {delete: *both}
      - {write: *both}
      - {delete: *both}
      - {write: *both}
      - {delete: *both}
  - name: nor in a change that is larger than an engine's transaction
    deny: [user:u0 view doc:1, user:u60 view doc:1, user:u119 view doc:1]
    during:
      - write: &all
          relationships:
            - {times: 120, item: {subject: "user:u<<i>>", relation: viewer, resource: doc:1}}
            - {times: 120, item: {subject: "user:u<<i>>", relation: banned, resource: doc:1}}
      - {delete: *all}
      - {write: *all}
      - {delete: *all}
