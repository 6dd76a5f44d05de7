version: 1
category: affirmative
# A letter that a check leaves out is unknown.
manifest:
  types: {doc: {attributes: {a: bool, b: bool, c: bool, d: bool, e: bool}}}
  policies: {a: {abac: resource.a}, b: {abac: resource.b}, c: {abac: resource.c}, d: {abac: resource.d}, e: {abac: resource.e}}
cases:
  - name: any one of the allow list is enough
    rule: {allow: [a, b, c], strategy: affirmative}
    allow:
      - {resource: {a: true, b: false, c: false}}
      - {resource: {a: false, b: true, c: false}}
      - {resource: {a: false, b: false, c: true}}
      - {resource: {a: true, b: true, c: true}}
    deny: [{resource: {a: false, b: false, c: false}}]
  - name: an unknown does not allow, and does not hinder
    rule: {allow: [a, b], strategy: affirmative}
    allow: [{resource: {a: true}}, {resource: {b: true}}]
    deny: [{resource: {b: false}}, {resource: {a: false}}, {resource: {}}]
  - name: an empty allow list denies
    rule: {allow: [], strategy: affirmative}
    deny: [{resource: {a: true}}]
  - name: true if any is true
    policy: {pbac: {strategy: affirmative, policies: [a, b, c]}}
    true: [{resource: {a: true, b: false, c: false}}, {resource: {a: false, b: false, c: true}}, {resource: {b: true}}]
  - name: false only if all are false
    policy: {pbac: {strategy: affirmative, policies: [a, b, c]}}
    false: [{resource: {a: false, b: false, c: false}}]
  - name: unknown while one could still be true
    policy: {pbac: {strategy: affirmative, policies: [a, b, c]}}
    unknown: [{resource: {b: false, c: false}}, {resource: {a: false, b: false}}, {resource: {}}]
  - name: order does not matter
    policy: {pbac: {strategy: affirmative, policies: [b, a]}}
    true: [{resource: {a: true}}, {resource: {b: true}}]
    false: [{resource: {a: false, b: false}}]
    unknown: [{resource: {b: false}}, {resource: {a: false}}]
---
version: 1
category: unanimous
# A letter that a check leaves out is unknown.
manifest:
  types: {doc: {attributes: {a: bool, b: bool, c: bool, d: bool, e: bool}}}
  policies: {a: {abac: resource.a}, b: {abac: resource.b}, c: {abac: resource.c}, d: {abac: resource.d}, e: {abac: resource.e}}
cases:
  - name: all of the allow list are needed
    rule: {allow: [a, b, c], strategy: unanimous}
    allow: [{resource: {a: true, b: true, c: true}}]
    deny:
      - {resource: {a: false, b: true, c: true}}
      - {resource: {a: true, b: false, c: true}}
      - {resource: {a: true, b: true, c: false}}
      - {resource: {a: false, b: false, c: false}}
  - name: it is the strategy of an action that gives none
    rule: {allow: [a, b]}
    allow: [{resource: {a: true, b: true}}]
    deny: [{resource: {a: true, b: false}}, {resource: {a: false, b: true}}]
  - name: an unknown is not skipped
    rule: {allow: [a, b]}
    deny: [{resource: {a: true}}, {resource: {b: true}}, {resource: {}}]
  - name: an empty allow list denies, though all of none are true
    rule: {allow: []}
    deny: [{resource: {a: true}}]
  - name: an action that lists nothing denies
    rule: {}
    deny: [{resource: {a: true}}]
  - name: true only if all are true
    policy: {pbac: {strategy: unanimous, policies: [a, b, c]}}
    true: [{resource: {a: true, b: true, c: true}}]
  - name: false if any is false, whatever is unknown
    policy: {pbac: {strategy: unanimous, policies: [a, b, c]}}
    false: [{resource: {a: false, b: true, c: true}}, {resource: {a: true, b: true, c: false}}, {resource: {b: false}}]
  - name: unknown while all could still be true
    policy: {pbac: {strategy: unanimous, policies: [a, b, c]}}
    unknown: [{resource: {b: true, c: true}}, {resource: {a: true, b: true}}, {resource: {}}]
  - name: order does not matter
    policy: {pbac: {strategy: unanimous, policies: [b, a]}}
    true: [{resource: {a: true, b: true}}]
    false: [{resource: {a: false}}, {resource: {b: false}}]
    unknown: [{resource: {a: true}}, {resource: {b: true}}]
---
version: 1
category: consensus
# A letter that a check leaves out is unknown.
manifest:
  types: {doc: {attributes: {a: bool, b: bool, c: bool, d: bool, e: bool}}}
  policies: {a: {abac: resource.a}, b: {abac: resource.b}, c: {abac: resource.c}, d: {abac: resource.d}, e: {abac: resource.e}}
cases:
  - name: two of three allow
    rule: {allow: [a, b, c], strategy: consensus}
    allow:
      - {resource: {a: true, b: true, c: false}}
      - {resource: {a: true, b: false, c: true}}
      - {resource: {a: false, b: true, c: true}}
      - {resource: {a: true, b: true, c: true}}
    deny:
      - {resource: {a: true, b: false, c: false}}
      - {resource: {a: false, b: true, c: false}}
      - {resource: {a: false, b: false, c: true}}
      - {resource: {a: false, b: false, c: false}}
  - name: a tie of two denies
    rule: {allow: [a, b], strategy: consensus}
    allow: [{resource: {a: true, b: true}}]
    deny: [{resource: {a: true, b: false}}, {resource: {a: false, b: true}}]
  - name: a tie of four denies
    rule: {allow: [a, b, c, d], strategy: consensus}
    allow: [{resource: {a: true, b: true, c: true, d: false}}, {resource: {a: false, b: true, c: true, d: true}}]
    deny: [{resource: {a: true, b: true, c: false, d: false}}, {resource: {a: false, b: true, c: false, d: true}}]
  - name: an unknown does not abstain
    rule: {allow: [a, b, c], strategy: consensus}
    allow: [{resource: {a: true, c: true}}]
    deny: [{resource: {a: true}}, {resource: {c: true}}, {resource: {a: true, c: false}}]
  - name: an empty allow list denies
    rule: {allow: [], strategy: consensus}
    deny: [{resource: {a: true}}]
  - name: three of five
    policy: {pbac: {strategy: consensus, policies: [a, b, c, d, e]}}
    true: [{resource: {a: true, b: true, c: true, d: false, e: false}}, {resource: {a: false, b: true, d: true, e: true}}]
    false: [{resource: {a: true, b: true, c: false, d: false, e: false}}, {resource: {a: false, c: false, e: false}}]
    unknown: [{resource: {a: true, b: true, d: false, e: false}}, {resource: {d: false, e: false}}]
  - name: a tie is false, and not unknown
    policy: {pbac: {strategy: consensus, policies: [a, b, c, d]}}
    false:
      - {resource: {a: true, b: true, c: false, d: false}}
      - {resource: {a: true, b: false, d: false}}
      - {resource: {c: false, d: false}}
    unknown: [{resource: {a: true, b: true, d: false}}, {resource: {a: true}}]
  - name: unknown while a majority is in reach
    policy: {pbac: {strategy: consensus, policies: [a, b, c]}}
    unknown: [{resource: {a: true, c: false}}, {resource: {c: false}}, {resource: {}}, {resource: {a: true}}]
    false: [{resource: {a: false, b: false}}, {resource: {b: false, c: false}}]
  - name: order does not matter
    policy: {pbac: {strategy: consensus, policies: [c, a, b]}}
    true: [{resource: {a: true, b: true}}, {resource: {b: true, c: true}}]
    false: [{resource: {a: false, c: false}}]
    unknown: [{resource: {a: false, c: true}}]
  - name: eight of fifteen
    add: {policies: {"vote<<i>>": {times: 15, item: {rbac: {roles: ["r<<i>>"]}}}}}
    rule: {allow: [{times: 15, item: "vote<<i>>"}], strategy: consensus}
    allow: [{subject: {roles: [r0, r2, r4, r6, r8, r10, r12, r14]}}]
    deny: [{subject: {roles: [r1, r3, r5, r7, r9, r11, r13]}}]
---
version: 1
category: deny
# A letter that a check leaves out is unknown.
manifest:
  types: {doc: {attributes: {a: bool, b: bool, c: bool, d: bool, e: bool}}}
  policies: {a: {abac: resource.a}, b: {abac: resource.b}, c: {abac: resource.c}, d: {abac: resource.d}, e: {abac: resource.e}}
cases:
  - name: a deny policy beats the allow list
    rule: {allow: [a], deny: [b]}
    allow: [{resource: {a: true, b: false}}]
    deny: [{resource: {a: true, b: true}}]
  - name: a deny policy that is false grants nothing
    rule: {allow: [a], deny: [b]}
    deny: [{resource: {a: false, b: false}}, {resource: {b: false}}]
  - name: a deny policy that is unknown denies
    rule: {allow: [a], deny: [b]}
    deny: [{resource: {a: true}}]
  - name: every deny policy must be false
    rule: {allow: [a], deny: [b, c, d]}
    allow: [{resource: {a: true, b: false, c: false, d: false}}]
    deny:
      - {resource: {a: true, b: true, c: false, d: false}}
      - {resource: {a: true, b: false, c: true, d: false}}
      - {resource: {a: true, b: false, c: false, d: true}}
      - {resource: {a: true, b: false, c: false}}
  - name: one deny beats any number of affirmative allows
    rule: {allow: [a, b, c], deny: [d], strategy: affirmative}
    allow: [{resource: {a: true, b: false, c: false, d: false}}]
    deny: [{resource: {a: true, b: true, c: true, d: true}}, {resource: {a: true, b: true, c: true}}]
  - name: a deny policy is not outvoted
    rule: {allow: [a, b, c], deny: [d, e], strategy: consensus}
    allow: [{resource: {a: true, b: true, c: false, d: false, e: false}}]
    deny: [{resource: {a: true, b: true, c: true, d: true, e: false}}, {resource: {a: true, b: true, c: true, d: false}}]
  - name: deny policies that are false cast no vote
    rule: {allow: [a, b, c], deny: [d, e], strategy: consensus}
    deny: [{resource: {a: true, b: false, c: false, d: false, e: false}}]
  - name: a deny list alone allows nothing
    rule: {deny: [a]}
    deny: [{resource: {a: false}}, {resource: {a: true}}, {resource: {}}]
  - name: a policy in both lists
    rule: {allow: [a, b], deny: [a], strategy: affirmative}
    allow: [{resource: {a: false, b: true}}]
    deny: [{resource: {a: true, b: true}}, {resource: {a: true, b: false}}, {resource: {b: true}}]
  - name: a deny policy is for its own action
    add: {types: {doc: {actions: {guarded: {allow: [a], deny: [b]}, open: {allow: [a]}}}}}
    allow: [{does: open, resource: {a: true, b: true}}]
    deny: [{does: guarded, resource: {a: true, b: true}}]
  - name: an action of one name is another action on another type
    add:
      types:
        doc: {actions: {show: {allow: [a]}}}
        note: {attributes: {a: bool, b: bool}, actions: {show: {allow: [a], deny: [b]}}}
    allow: [{does: show, resource: {a: true, b: true}}, {does: show, on: note:1, resource: {a: true, b: false}}]
    deny: [{does: show, on: note:1, resource: {a: true, b: true}}]
