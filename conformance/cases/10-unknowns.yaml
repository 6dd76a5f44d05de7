version: 1
category: unknowns
manifest:
  subjects: {user: {attributes: {dept: string}}, service: {}}
  context: {channel: string}
  types: {doc: {attributes: {a: bool, b: bool, n: int, m: int, s: string, tags: list<string>, meta: map<int>}}}
  data: {resources: [{type: doc, id: kept, attributes: {a: true}}]}
cases:
  - name: an absent boolean is not false
    policy: {abac: resource.a}
    unknown: [{}, {resource: {b: true}}]
  - name: not unknown is unknown
    policy: {abac: "!resource.a"}
    true: [{resource: {a: false}}]
    unknown: [{}]
  - name: an absent string differs from nothing
    policy: {abac: 'resource.s != "secret"'}
    unknown: [{}]
  - name: an absent integer is not zero
    policy: {abac: resource.n <= 0}
    true: [{resource: {n: 0}}]
    unknown: [{}]
  - name: two absent attributes are not equal
    policy: {abac: subject.dept == resource.s}
    unknown: [{}, {subject: {dept: ""}}, {resource: {s: ""}}]
  - name: an absent attribute does not equal itself
    policy: {abac: resource.n == resource.n}
    true: [{resource: {n: 1}}]
    unknown: [{}]
  - name: unknown or its own negation is unknown
    policy: {abac: "resource.a || !resource.a"}
    true: [{resource: {a: false}}]
    unknown: [{}]
  - name: unknown or true is true, from either side
    policy: {abac: resource.a || resource.b}
    true: [{resource: {b: true}}, {resource: {a: true}}]
    unknown: [{resource: {b: false}}, {resource: {a: false}}]
  - name: unknown and false is false, from either side
    policy: {abac: resource.a && resource.b}
    false: [{resource: {b: false}}, {resource: {a: false}}]
    unknown: [{resource: {b: true}}, {resource: {a: true}}]
  - name: not over an and that is settled without its unknown
    policy: {abac: "!(resource.n > 5 && resource.b)"}
    true: [{resource: {b: false}}, {resource: {n: 5}}]
    unknown: [{resource: {b: true}}]
  - name: has is never unknown, and sees false as present
    policy: {abac: has(resource.a)}
    true: [{resource: {a: false}}, user:ann doc:kept]
    false: [{}]
  - name: has sees zero, the empty string and the empty list as present
    policy: {abac: has(resource.n) && has(resource.s) && has(resource.tags)}
    true: [{resource: {n: 0, s: "", tags: []}}]
    false: [{resource: {n: 0, s: ""}}, {resource: {n: 0, tags: []}}, {resource: {s: "", tags: []}}]
  - name: has guards an and
    policy: {abac: has(resource.n) && resource.n > 5}
    true: [{resource: {n: 6}}]
    false: [{}, {resource: {n: 5}}]
  - name: has guards an or
    policy: {abac: "!has(resource.n) || resource.n > 5"}
    true: [{}, {resource: {n: 6}}]
    false: [{resource: {n: 5}}]
  - name: has guards a key of a map, and not the map
    policy: {abac: has(resource.meta.k) && resource.meta.k > 1}
    true: [{resource: {meta: {k: 2}}}]
    false: [{resource: {meta: {}}}, {resource: {meta: {k: null}}}]
    unknown: [{}]
  - name: a choice on an unknown is unknown, even between equals
    policy: {abac: "resource.a ? resource.b : resource.b"}
    unknown: [{resource: {b: true}}, {resource: {b: false}}]
  - name: the branch that is not taken may be unknown
    policy: {abac: "resource.a ? resource.n > 0 : resource.m > 0"}
    true: [{resource: {a: true, n: 1}}]
    false: [{resource: {a: false, m: 0}}]
    unknown: [{resource: {a: true, m: 1}}]
  - name: a comparison of two conditions needs both
    policy: {abac: (resource.n > 0) == resource.a}
    true: [{resource: {n: 0, a: false}}]
    false: [{resource: {n: 1, a: false}}]
    unknown: [{resource: {a: false}}, {resource: {n: 0}}]
  - name: zero times unknown is unknown
    policy: {abac: resource.n * resource.m == 0}
    true: [{resource: {n: 0, m: 5}}]
    unknown: [{resource: {n: 0}}]
  - name: an absent list is not empty
    policy: {abac: '!("hold" in resource.tags)'}
    true: [{resource: {tags: []}}]
    false: [{resource: {tags: [x, hold]}}]
    unknown: [{}]
  - name: an absent string is not outside a list
    policy: {abac: '!(context.channel in ["tor", "vpn"])'}
    true: [{context: {channel: web}}]
    unknown: [{}]
  - name: an absent string has not even the empty prefix
    policy: {abac: 'resource.s.startsWith("")'}
    true: [{resource: {s: ""}}]
    unknown: [{}]
  - name: null is absent
    policy: {abac: 'resource.s != "x" || has(resource.n)'}
    unknown: [{resource: {s: null, n: null}}]
  - name: null leaves a stored attribute in place
    policy: {abac: resource.a}
    true: [{on: doc:kept, resource: {a: null}}]
  - name: an attribute of another subject type is absent, whatever is sent
    policy: {abac: 'subject.dept == "ops"'}
    true: [{subject: {dept: ops}}]
    unknown: [{who: service:ci, subject: {dept: ops}}]
  - name: undeclared properties mean nothing
    policy: {abac: resource.a}
    false: [{resource: {a: false, A: true, allow: true}, context: {a: true, allowed: true, x: [1.5, null, {}]}}]
  - name: an attribute of the wrong type denies before the engine is asked
    add: {policies: {small: {abac: "!has(resource.n) || resource.n < 10"}}}
    rule: {allow: [small]}
    allow: [{resource: {n: 1}}]
    deny:
      - {resource: {n: "1"}, refused: invalid_attribute}
      - {resource: {n: 1.5}, refused: invalid_attribute}
      - {resource: {n: [1]}, refused: invalid_attribute}
      - {resource: {a: "true"}, refused: invalid_attribute}
      - {subject: {roles: admin}, refused: invalid_attribute}
