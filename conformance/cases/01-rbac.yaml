version: 1
category: rbac
manifest:
  subjects: {user: {}, service: {}}
  types: {doc: {}}
  data:
    subjects:
      - {type: user, id: ann, roles: [editor], groups: [/staff]}
      - {type: user, id: bo, roles: [viewer, auditor], groups: [/staff/audit]}
      - {type: user, id: cy}
      - {type: service, id: bo, roles: [editor]}
cases:
  - name: a stored role holds, and a subject without it is refused
    policy: {rbac: {roles: [editor]}}
    true: [user:ann]
    false: [user:bo, user:cy]
  - name: any one of the roles is enough
    policy: {rbac: {roles: [admin, editor, auditor]}}
    true: [user:ann, user:bo]
    false: [user:cy]
  - name: a role counts wherever it is in the subject's list
    policy: {rbac: {roles: [c]}}
    true: [{subject: {roles: [c, a, b]}}, {subject: {roles: [a, c, b]}}, {subject: {roles: [a, b, c]}}]
    false: [{subject: {roles: [a, b]}}]
  - name: a subject that is not stored has no roles, which is false and not unknown
    policy: {rbac: {roles: [editor]}}
    true: [{who: user:stranger, subject: {roles: [editor]}}]
    false: [user:stranger]
  - name: roles in the request replace the stored ones
    policy: {rbac: {roles: [editor]}}
    true: [{who: user:bo, subject: {roles: [editor]}}]
    false: [{subject: {roles: [viewer]}}, {subject: {roles: []}}]
  - name: roles in one request are gone in the next
    policy: {rbac: {roles: [admin]}}
    true: [{who: user:cy, subject: {roles: [admin]}}]
    false: [user:cy]
  - name: a group holds
    policy: {rbac: {groups: [/staff/audit]}}
    true: [user:bo]
    false: [user:ann, user:cy]
  - name: a group is neither its parent, its child nor its sibling
    policy: {rbac: {groups: [/staff]}}
    true: [user:ann]
    false: [user:bo, {subject: {groups: [/staff2]}}, {subject: {groups: [/]}}, {subject: {groups: [staff]}}]
  - name: a role or a group is enough when both are listed
    policy: {rbac: {roles: [editor], groups: [/staff/audit]}}
    true: [user:ann, user:bo]
    false: [user:cy]
  - name: a group or a scope is not the role of the same name
    policy: {rbac: {roles: [ops]}}
    true: [{subject: {roles: [ops]}}]
    false: [{subject: {groups: [ops]}}, {subject: {scopes: [ops]}}, user:ops]
  - name: a role is not the group of the same name
    policy: {rbac: {groups: [ops]}}
    true: [{subject: {groups: [ops]}}]
    false: [{subject: {roles: [ops]}}]
  - name: a role matches whole, and not by a part
    policy: {rbac: {roles: [admin]}}
    true: [{subject: {roles: [admin]}}]
    false: [{subject: {roles: [admins, superadmin, adm, "admin "]}}, {subject: {roles: [ad, min]}}, {subject: {roles: [""]}}]
  - name: a role that holds a separator is not two roles
    policy: {rbac: {roles: [admin]}}
    true: [{subject: {roles: ["x,y", admin]}}]
    false: [{subject: {roles: ["x,admin", "x admin", "x|admin", "x\nadmin", "x;admin;y", "x\",\"admin", "x\0admin"]}}]
  - name: roles are case-sensitive
    policy: {rbac: {roles: [Admin]}}
    true: [{subject: {roles: [Admin]}}]
    false: [{subject: {roles: [admin, ADMIN]}}]
  - name: a repeated role is that role
    policy: {rbac: {roles: [editor]}}
    true: [{subject: {roles: [editor, editor]}}]
    false: [{subject: {roles: [viewer, viewer]}}]
  - name: subjects of two types with one id have their own roles
    policy: {rbac: {roles: [editor]}}
    true: [service:bo]
    false: [user:bo, service:ann]
  - name: a subject may have hundreds of roles
    policy: {rbac: {roles: [r299]}}
    true: [{subject: {roles: [{times: 300, item: "r<<i>>"}]}}]
    false: [{subject: {roles: [{times: 299, item: "r<<i>>"}]}}]
  - name: a policy may list more than a hundred roles, and a subject have them all
    policy: {rbac: {roles: [{times: 120, item: "r<<i>>"}]}}
    true: [{subject: {roles: [r119]}}, {subject: {roles: [{times: 120, item: "r<<i>>"}]}}]
    false: [{subject: {roles: [r120]}}]
---
version: 1
category: rbac
manifest:
  subjects: {user: {stored_only: [roles]}}
  types: {doc: {}}
  data: {subjects: [{type: user, id: ann, roles: [editor]}]}
cases:
  - name: roles that are stored only cannot be claimed or shed
    policy: {rbac: {roles: [editor]}}
    true: [{subject: {roles: []}}]
    false: [{who: user:bo, subject: {roles: [editor]}}]
---
version: 1
category: rbac
manifest: {types: {doc: {}}}
cases:
  - name: a manifest that lists no subject types takes any
    policy: {rbac: {roles: [editor]}}
    true: [{subject: {roles: [editor]}}, {who: "api-key:k1", subject: {roles: [editor]}}]
    false: [user:ann, "api-key:k1"]
---
# Deny policies and strategies with roles alone, for an adapter that has no conditions.
version: 1
category: rbac
manifest:
  types: {doc: {}}
  policies: {a: {rbac: {roles: [a]}}, b: {rbac: {roles: [b]}}, c: {rbac: {roles: [c]}}, d: {rbac: {roles: [d]}}}
cases:
  - name: a role in a deny policy beats one in the allow list
    rule: {allow: [a], deny: [b, c]}
    allow: [{subject: {roles: [a, d]}}]
    deny: [{subject: {roles: [a, b]}}, {subject: {roles: [c, a]}}, {subject: {roles: [d]}}]
  - name: roles under each strategy
    rule: {allow: [a, b]}
    allow: [{subject: {roles: [a, b]}}]
    deny: [{subject: {roles: [a]}}, {subject: {roles: [b]}}]
    then:
      - {rule: {allow: [a, b], strategy: affirmative}, allow: [{subject: {roles: [b]}}], deny: [{subject: {roles: [c]}}]}
      - {rule: {allow: [a, b, c, d], strategy: consensus}, allow: [{subject: {roles: [a, c, d]}}], deny: [{subject: {roles: [a, c]}}]}
