version: 1
category: pbac
manifest:
  subjects: {user: {attributes: {clearance: string}}}
  types: {doc: {attributes: {a: bool, b: bool, c: bool, class: string}, relations: {viewer: "[user]"}}}
  policies:
    a: {abac: resource.a}
    b: {abac: resource.b}
    c: {abac: resource.c}
    a-or-b: {pbac: {strategy: affirmative, policies: [a, b]}}
    a-and-b: {pbac: {policies: [a, b]}}
    a-and-c: {pbac: {policies: [a, c]}}
    editor: {rbac: {roles: [editor]}}
    writes: {sbac: {scopes: [write]}}
    shared: {rebac: viewer}
    cleared: {dsac: {levels: [low, high], label: resource.class, clearance: subject.clearance}}
    calm: {radac: {weights: {device: 1}, max: 10}}
  data: {relationships: [{subject: user:ann, relation: viewer, resource: doc:1}]}
cases:
  - name: the strategy is unanimous unless given
    policy: {pbac: {policies: [a, b]}}
    true: [{resource: {a: true, b: true}}]
    false: [{resource: {a: true, b: false}}]
  - name: a policy of one policy is that policy
    policy: {pbac: {strategy: consensus, policies: [a]}}
    true: [{resource: {a: true}}]
    false: [{resource: {a: false}}]
    unknown: [{}]
  - name: any within all
    policy: {pbac: {policies: [a-or-b, c]}}
    true: [{resource: {b: true, c: true}}]
    false: [{resource: {a: false, b: false}}, {resource: {a: true, c: false}}]
    unknown: [{resource: {a: false, c: true}}]
  - name: all within any, sharing a child
    policy: {pbac: {strategy: affirmative, policies: [a-and-b, a-and-c]}}
    true: [{resource: {a: true, c: true}}]
    false: [{resource: {a: false}}, {resource: {b: false, c: false}}]
    unknown: [{resource: {b: true, c: true}}]
  - name: a nested policy has one vote
    policy: {pbac: {strategy: consensus, policies: [a-and-b, c]}}
    true: [{resource: {a: true, b: true, c: true}}]
    false: [{resource: {a: true, b: true, c: false}}]
  - name: a policy votes both by itself and through another
    policy: {pbac: {strategy: consensus, policies: [a, a-or-b, c]}}
    true: [{resource: {a: true, b: false, c: false}}]
    false: [{resource: {a: false, b: true, c: false}}]
  - name: two policies that say the same have two votes
    add: {policies: {a-again: {abac: resource.a}}}
    policy: {pbac: {strategy: consensus, policies: [a, a-again, c]}}
    true: [{resource: {a: true, c: false}}]
    false: [{resource: {a: false, c: true}}]
  - name: one combination is reached by two ways
    add: {policies: {left: {pbac: {policies: [a-or-b, c]}}, right: {pbac: {policies: [a-or-b, editor]}}}}
    policy: {pbac: {strategy: affirmative, policies: [left, right]}}
    true: [{resource: {a: true, c: true}}, {resource: {b: true}, subject: {roles: [editor]}}]
    false: [{resource: {a: true, c: false}}, {resource: {a: false, b: false, c: true}}]
  - name: policies nest eight deep
    add: {policies: {depth0: {abac: resource.a}, "depth<<i+1>>": {times: 7, item: {pbac: {policies: ["depth<<i>>", b]}}}}}
    policy: {pbac: {policies: [depth7]}}
    true: [{resource: {a: true, b: true}}]
    false: [{resource: {a: false, b: true}}]
    unknown: [{resource: {b: true}}]
  - name: a role, a scope and a clearance vote
    policy: {pbac: {strategy: consensus, policies: [editor, writes, cleared]}}
    true: [{subject: {roles: [editor], scopes: [write]}}, {subject: {scopes: [write], clearance: high}, resource: {class: low}}]
    false: [{}, {subject: {roles: [editor], clearance: low}, resource: {class: high}}]
    unknown: [{subject: {roles: [editor]}}]
  - name: a relation, a role and a risk vote
    policy: {pbac: {strategy: consensus, policies: [shared, editor, calm]}}
    true: [{context: {risk: {device: 1}}}, {subject: {roles: [editor]}}]
    false: [{context: {risk: {device: 11}}}, user:bo]
    unknown: [user:ann]
  - name: all seven models at once
    policy: {pbac: {policies: [editor, writes, shared, cleared, calm, c, a-or-b]}}
    true: [{subject: &able {roles: [editor], scopes: [write], clearance: high}, resource: &fit {class: high, a: true, c: true}, context: &calm {risk: {device: 0}}}]
    false: [{who: user:bo, subject: *able, resource: *fit, context: *calm}]
    unknown: [{subject: *able, resource: *fit}]
