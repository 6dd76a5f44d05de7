version: 1
category: rebac
manifest:
  subjects: {user: {}, service: {}}
  types:
    group: {relations: {member: "[user, group#member]", manager: "[user]"}}
    org: {relations: {admin: "[user]"}}
    folder: {relations: {parent: "[folder]", viewer: "[user, user:*, group#member] or viewer from parent"}}
    doc:
      relations:
        parent: "[folder, org]"
        author: "[user, service]"
        editor: "[user, group#member, group#manager] or author"
        viewer: "[user, user:*, group#member] or editor or viewer from parent"
        admin: admin from parent
        approver: "[user, group#member]"
        banned: "[user, user:*, group#member]"
        pardoned: "[user]"
        signer: editor and approver
        reader: viewer but not banned
        guest: viewer but not (banned but not pardoned)
        linked: "[group]"
  data:
    relationships:
      - {subject: user:ann, relation: author, resource: doc:1}
      - {subject: user:bo, relation: editor, resource: doc:1}
      - {subject: user:cy, relation: viewer, resource: doc:1}
      - {subject: service:ci, relation: author, resource: doc:1}
      - {subject: user:bo, relation: approver, resource: doc:1}
      - {subject: user:cy, relation: approver, resource: doc:1}
      - {subject: user:cy, relation: banned, resource: doc:1}
      - {subject: user:ed, relation: banned, resource: doc:1}
      - {subject: user:di, relation: member, resource: group:eng}
      - {subject: user:max, relation: manager, resource: group:eng}
      - {subject: user:ed, relation: member, resource: group:all}
      - {subject: "group:eng#member", relation: member, resource: group:all}
      - {subject: "group:eng#member", relation: viewer, resource: doc:eng}
      - {subject: "group:all#member", relation: viewer, resource: doc:all}
      - {subject: "group:eng#manager", relation: editor, resource: doc:managed}
      - {subject: "user:*", relation: viewer, resource: doc:public}
      - {subject: "group:eng#member", relation: banned, resource: doc:public}
      - {subject: user:cy, relation: banned, resource: doc:public}
      - {subject: user:cy, relation: pardoned, resource: doc:public}
      - {subject: user:ann, relation: viewer, resource: doc:shut}
      - {subject: "user:*", relation: banned, resource: doc:shut}
      - {subject: user:fay, relation: viewer, resource: folder:root}
      - {subject: folder:root, relation: parent, resource: folder:sub}
      - {subject: user:gus, relation: viewer, resource: folder:sub}
      - {subject: folder:sub, relation: parent, resource: doc:deep}
      - {subject: folder:root, relation: parent, resource: doc:top}
      - {subject: user:hal, relation: admin, resource: org:acme}
      - {subject: org:acme, relation: parent, resource: doc:deep}
      - {subject: "user:*", relation: viewer, resource: folder:lobby}
      - {subject: folder:lobby, relation: parent, resource: doc:poster}
      - {subject: "group:all#member", relation: editor, resource: doc:deal}
      - {subject: "group:eng#member", relation: approver, resource: doc:deal}
      - {subject: group:eng, relation: linked, resource: doc:1}
cases:
  - name: a direct relationship
    policy: {rebac: author}
    true: [user:ann]
    false: [user:bo, user:stranger]
  - name: a relationship is to one resource
    policy: {rebac: author}
    false: [user:ann doc:2, user:ann doc:eng]
  - name: a relationship is of one subject type
    policy: {rebac: author}
    true: [service:ci]
    false: [user:ci, service:ann]
  - name: one relation implies another, and not the other way
    policy: {rebac: editor}
    true: [user:ann, user:bo]
    false: [user:cy]
  - name: implication goes through several relations
    policy: {rebac: viewer}
    true: [user:ann, user:bo, user:cy]
    false: [user:di]
  - name: the members of a group
    policy: {rebac: viewer}
    true: [user:di doc:eng]
    false: [user:ann doc:eng, user:eng doc:eng]
  - name: a group within a group, and not the other way
    policy: {rebac: viewer}
    true: [user:di doc:all, user:ed doc:all]
    false: [user:ed doc:eng]
  - name: a userset is one relation of its group
    policy: {rebac: editor}
    true: [user:max doc:managed]
    false: [user:di doc:managed, user:max doc:deal]
  - name: a group as a plain subject grants its members nothing
    policy: {rebac: linked}
    false: [user:di]
  - name: a wildcard is everyone of its type, on its resource
    policy: {rebac: viewer}
    true: [user:stranger doc:public]
    false: [service:ci doc:public, user:stranger doc:1]
  - name: a wildcard is for one relation
    policy: {rebac: editor}
    false: [user:stranger doc:public]
  - name: a relation comes from the parent
    policy: {rebac: viewer}
    true: [user:fay doc:top, user:gus doc:deep]
    false: [user:fay doc:1]
  - name: a relation comes down from the grandparent, and never up
    policy: {rebac: viewer}
    true: [user:fay doc:deep]
    false: [user:gus doc:top]
  - name: a parent whose type lacks the relation adds nothing
    policy: {rebac: admin}
    true: [user:hal doc:deep]
    false: [user:gus doc:deep, user:hal doc:top]
  - name: a wildcard comes from the parent
    policy: {rebac: viewer}
    true: [user:stranger doc:poster]
    false: [service:ci doc:poster]
  - name: properties are no relationships
    policy: {rebac: viewer}
    false:
      - {who: user:fay, resource: {parent: "folder:root", owner: fay, viewer: "user:fay"}}
      - {who: user:zed, on: doc:eng, subject: {groups: [eng, "group:eng#member"], roles: [viewer]}}
  - name: and needs both
    policy: {rebac: signer}
    true: [user:bo]
    false: [user:ann, user:cy]
  - name: and, through groups
    policy: {rebac: signer}
    true: [user:di doc:deal]
    false: [user:ed doc:deal]
  - name: but not takes away, and grants nothing
    policy: {rebac: reader}
    true: [user:ann]
    false: [user:cy, user:ed, user:stranger]
  - name: everyone but a group
    policy: {rebac: reader}
    true: [user:stranger doc:public, user:ed doc:public]
    false: [user:di doc:public]
  - name: but not everyone
    policy: {rebac: reader}
    false: [user:ann doc:shut]
  - name: an exception to an exception
    policy: {rebac: guest}
    true: [user:cy doc:public, user:ann doc:public]
    false: [user:di doc:public, user:cy doc:1]
  - name: a relation allows and another denies
    add: {policies: {views: {rebac: viewer}, is-banned: {rebac: banned}}}
    rule: {allow: [views], deny: [is-banned]}
    allow: [user:ann, user:ed doc:public]
    deny: [user:cy, user:di doc:public, user:ann doc:shut]
---
version: 1
category: rebac
manifest:
  types:
    group: {relations: {member: "[user, group#member]"}}
    folder: {relations: {parent: "[folder]", viewer: "[user] or viewer from parent"}}
    doc: {relations: {parent: "[folder]", viewer: "[user, group#member] or viewer from parent", banned: "[group#member]", reader: viewer but not banned}}
  data:
    relationships:
      - {subject: user:ann, relation: member, resource: group:a}
      - {subject: "group:a#member", relation: member, resource: group:b}
      - {subject: "group:b#member", relation: member, resource: group:a}
      - {subject: "group:b#member", relation: viewer, resource: doc:ring}
      - {subject: "group:b#member", relation: banned, resource: doc:guarded}
      - {subject: user:ann, relation: viewer, resource: doc:guarded}
      - {subject: user:bo, relation: viewer, resource: doc:guarded}
      - {subject: folder:x, relation: parent, resource: folder:y}
      - {subject: folder:y, relation: parent, resource: folder:x}
      - {subject: user:ann, relation: viewer, resource: folder:y}
      - {subject: folder:x, relation: parent, resource: doc:loop}
      - {subject: user:ann, relation: member, resource: group:c0}
      - {times: 60, item: {subject: "group:c<<i>>#member", relation: member, resource: "group:c<<i+1>>"}}
      - {subject: "group:c10#member", relation: viewer, resource: doc:ten}
      - {subject: "group:c60#member", relation: viewer, resource: doc:sixty}
      - {times: 150, item: {subject: "group:w<<i>>#member", relation: viewer, resource: doc:wide}}
      - {times: 150, item: {subject: "user:u<<i>>", relation: member, resource: "group:w<<i>>"}}
cases:
  - name: a cycle of groups keeps its members, and gains none
    policy: {rebac: viewer}
    true: [user:ann doc:ring]
    false: [user:bo doc:ring]
  - name: a cycle of parents grants nothing
    policy: {rebac: viewer}
    true: [user:ann doc:loop]
    false: [user:bo doc:loop]
  - name: a cycle under but not takes away only its members
    policy: {rebac: reader}
    true: [user:bo doc:guarded]
    false: [user:ann doc:guarded]
  - name: a chain of ten groups is followed
    policy: {rebac: viewer}
    true: [user:ann doc:ten]
    false: [user:bo doc:ten]
  - name: a chain of sixty groups is followed or fails, and is never cut short
    policy: {rebac: viewer}
    may_fail: [partial_result, request_incomplete]
    true: [user:ann doc:sixty]
    false: [user:bo doc:sixty]
  - name: one of a hundred and fifty groups is found
    policy: {rebac: viewer}
    true: [user:u0 doc:wide, user:u77 doc:wide, user:u149 doc:wide]
    false: [user:u150 doc:wide]
---
version: 1
category: rebac
manifest:
  conditions:
    under: {parameters: {amount: int, limit: int}, expression: amount <= limit}
    either: {parameters: {office: bool, vpn: bool}, expression: office || vpn}
    until: {parameters: {end: timestamp}, expression: now < end}
  types:
    group: {relations: {member: "[user]"}}
    folder: {relations: {viewer: "[user]", banned: "[user]", reader: viewer but not banned}}
    doc:
      relations:
        spender: "[user, user with under, user:* with under, group#member with under]"
        visitor: "[user with until]"
        worker: "[user with either]"
        member: "[user]"
        free: member but not spender
        parent: "[folder]"
        reader: reader from parent
  data:
    relationships:
      - {subject: user:ann, relation: spender, resource: doc:1, condition: {name: under, context: {limit: 100}}}
      - {subject: user:bo, relation: spender, resource: doc:1}
      - {subject: user:bo, relation: spender, resource: doc:2}
      - {subject: "user:*", relation: spender, resource: doc:2, condition: {name: under, context: {limit: 5}}}
      - {subject: "group:g#member", relation: spender, resource: doc:3, condition: {name: under, context: {limit: 50}}}
      - {subject: user:ann, relation: member, resource: group:g}
      - {subject: user:ann, relation: member, resource: doc:1}
      - {subject: user:ann, relation: visitor, resource: doc:1, condition: {name: until, context: {end: "2026-06-01T00:00:00Z"}}}
      - {subject: user:ann, relation: worker, resource: doc:1, condition: {name: either}}
      - {subject: folder:f, relation: parent, resource: doc:1}
      - {subject: user:ann, relation: viewer, resource: folder:f}
      - {subject: user:bo, relation: viewer, resource: folder:f}
      - {subject: user:bo, relation: banned, resource: folder:f}
cases:
  - name: a condition reads the request, whose context cannot replace the relationship's
    policy: {rebac: spender}
    true: [{context: {amount: 100}}, user:bo]
    false: [{context: {amount: 101}}, {context: {amount: 101, limit: 1000}}]
  - name: a condition that lacks a parameter is unknown, unless another way holds
    policy: {rebac: spender}
    true: [user:bo doc:2]
    false: [user:cy doc:1]
    unknown: [user:ann doc:1, user:cy doc:2]
  - name: a condition needs every parameter, and one of the wrong type is absent
    policy: {rebac: worker}
    true: [{context: {office: true, vpn: false}}]
    false: [{context: {office: false, vpn: false}}]
    unknown: [{context: {office: true}}, {context: {office: true, vpn: "true"}}]
  - name: a condition on a wildcard, and on a userset
    policy: {rebac: spender}
    true: [{who: user:cy, on: doc:2, context: {amount: 5}}, {on: doc:3, context: {amount: 50}}]
    false: [{who: user:cy, on: doc:2, context: {amount: 6}}, {on: doc:3, context: {amount: 51}}, {who: user:cy, on: doc:3, context: {amount: 1}}]
  - name: a relationship expires by the hub's clock
    policy: {rebac: visitor}
    true: [{now: 2026-05-31T23:59:59Z}]
    false: [{now: 2026-06-01T00:00:00Z}, {now: 2026-07-01T00:00:00Z, context: {now: "2026-01-01T00:00:00Z"}}]
  - name: but not an unknown is unknown
    policy: {rebac: free}
    true: [{context: {amount: 101}}]
    false: [{context: {amount: 1}}]
    unknown: [user:ann]
  - name: but not holds in the parent
    policy: {rebac: reader}
    true: [user:ann]
    false: [user:bo, user:cy]
