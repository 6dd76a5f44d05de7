version: 1
category: data-changes
manifest:
  types:
    doc: {attributes: {frozen: bool}, actions: {edit: {allow: [editor], deny: [frozen]}}}
  policies: {editor: {rbac: {roles: [editor]}}, frozen: {abac: resource.frozen}}
  data:
    subjects: [{type: user, id: ann, roles: [editor]}]
    resources: [{type: doc, id: "1", attributes: {frozen: false}}]
template: {allow: [user:ann edit doc:1], deny: [user:bo edit doc:1]}
cases:
  - name: a role that is written holds at once
    then: [{write: {subjects: [{type: user, id: bo, roles: [editor]}]}, allow: [user:bo edit doc:1, user:ann edit doc:1]}]
  - name: a write replaces the whole subject
    then: [{write: {subjects: [{type: user, id: ann, groups: [staff]}]}, deny: [user:ann edit doc:1]}]
  - name: a deleted subject loses its roles
    then: [{delete: {subjects: [{type: user, id: ann}]}, deny: [user:ann edit doc:1]}]
  - name: a changed attribute turns a deny policy on and off
    then:
      - {write: {resources: [{type: doc, id: "1", attributes: {frozen: true}}]}, deny: [user:ann edit doc:1]}
      - {write: {resources: [{type: doc, id: "1", attributes: {frozen: false}}]}, allow: [user:ann edit doc:1]}
  - name: the attributes of a deleted resource are unknown
    then: [{delete: {resources: [{type: doc, id: "1"}]}, deny: [user:ann edit doc:1]}]
---
version: 1
category: data-changes
manifest:
  types:
    group: {relations: {member: "[user, group#member]"}}
    folder: {relations: {viewer: "[user]"}}
    doc:
      relations: {parent: "[folder]", viewer: "[user, user:*, group#member] or viewer from parent", banned: "[user]"}
      actions: {view: {allow: [views], deny: [banned]}}
  policies: {views: {rebac: viewer}, banned: {rebac: banned}}
  data:
    relationships:
      - &ann {subject: user:ann, relation: viewer, resource: doc:1}
      - &cy-in-inner {subject: user:cy, relation: member, resource: group:inner}
      - &inner-in-outer {subject: "group:inner#member", relation: member, resource: group:outer}
      - {subject: "group:outer#member", relation: viewer, resource: doc:1}
      - &in-old {subject: folder:old, relation: parent, resource: doc:1}
      - {subject: user:di, relation: viewer, resource: folder:old}
      - {subject: user:bo, relation: viewer, resource: folder:new}
template: {allow: [user:ann view doc:1, user:cy view doc:1, user:di view doc:1], deny: [user:bo view doc:1]}
cases:
  - name: a relationship that is written holds at once
    then: [{write: {relationships: [&bo {subject: user:bo, relation: viewer, resource: doc:1}]}, allow: [user:bo view doc:1]}]
  - name: a deleted relationship ends at once, and can come back
    then:
      - {delete: {relationships: [*ann]}, deny: [user:ann view doc:1], allow: [user:cy view doc:1]}
      - {write: {relationships: [*ann]}, allow: [user:ann view doc:1]}
  - name: a relationship that was written twice is deleted once
    then: [{write: {relationships: [*ann]}, allow: [user:ann view doc:1]}, {delete: {relationships: [*ann]}, deny: [user:ann view doc:1]}]
  - name: deleting what is absent spoils nothing else in the change
    then: [{delete: {relationships: [*bo, *ann]}, deny: [user:ann view doc:1, user:bo view doc:1]}]
  - name: what one change deletes and writes is there
    then: [{delete: {relationships: [*ann]}, write: {relationships: [*ann]}, allow: [user:ann view doc:1]}]
  - name: cutting the middle of a chain ends what came through it
    then: [{delete: {relationships: [*inner-in-outer]}, deny: [user:cy view doc:1]}]
  - name: one of two ways is enough, until both are gone
    then:
      - write: {relationships: [&cy-in-outer {subject: user:cy, relation: member, resource: group:outer}]}
      - {delete: {relationships: [*cy-in-inner]}, allow: [user:cy view doc:1]}
      - {delete: {relationships: [*cy-in-outer]}, deny: [user:cy view doc:1]}
  - name: a resource that moves takes its new parent's viewers
    then:
      - delete: {relationships: [*in-old]}
        write: {relationships: [{subject: folder:new, relation: parent, resource: doc:1}]}
        allow: [user:bo view doc:1]
        deny: [user:di view doc:1]
  - name: a wildcard comes and goes, apart from the id *
    then:
      - write: {relationships: [&all {subject: "user:*", relation: viewer, resource: doc:1}, {subject: {type: user, id: "*"}, relation: viewer, resource: doc:1}]}
        allow: [user:bo view doc:1]
      - {delete: {relationships: [*all]}, allow: [user:* view doc:1], deny: [user:bo view doc:1]}
  - name: a ban holds at once, and so does lifting it
    then:
      - {write: {relationships: [&ban {subject: user:ann, relation: banned, resource: doc:1}]}, deny: [user:ann view doc:1]}
      - {delete: {relationships: [*ban]}, allow: [user:ann view doc:1]}
  - name: a change of 250 relationships is made whole, and so is its removal
    then:
      - write: &many {relationships: [{times: 250, item: {subject: "user:u<<i>>", relation: viewer, resource: doc:1}}]}
        batch: true
        allow: &everyone [user:u0 view doc:1, user:u249 view doc:1, {times: 24, item: "user:u<<i+1>>0 view doc:1"}]
      - {delete: *many, batch: true, deny: *everyone, allow: [user:ann view doc:1]}
---
version: 1
category: data-changes
manifest:
  conditions: {under: {parameters: {amount: int, limit: int}, expression: amount <= limit}}
  types: {doc: {relations: {spender: "[user, user with under]"}}}
  data: {relationships: [{subject: user:ann, relation: spender, resource: doc:1}]}
cases:
  - name: writing a relationship again replaces its condition
    policy: {rebac: spender}
    true: [{context: {amount: 50}}]
    then:
      - write: {relationships: [{subject: user:ann, relation: spender, resource: doc:1, condition: {name: under, context: {limit: 20}}}]}
        true: [{context: {amount: 20}}]
        false: [{context: {amount: 50}}]
      - write: {relationships: [{subject: user:ann, relation: spender, resource: doc:1, condition: {name: under, context: {limit: 10}}}]}
        false: [{context: {amount: 20}}]
      - delete: {relationships: [{subject: user:ann, relation: spender, resource: doc:1}]}
        false: [{context: {amount: 1}}]
