version: 1
category: abac
manifest:
  subjects:
    user: {attributes: {dept: string, level: int, tags: list<string>}}
    service: {}
  context: {channel: string, ip: ipaddress, mfa: bool}
  types:
    doc:
      attributes: {n: int, m: int, s: string, a: bool, b: bool, x: double, dept: string, ids: list<int>, meta: map<string>, locked: bool}
      stored_only: [locked]
  data:
    subjects: [{type: user, id: ann, attributes: {dept: finance, level: 3}}]
    resources:
      - {type: doc, id: kept, owner: ann, path: /a/b, labels: [pii], trust_zone: inner, attributes: {n: 5, dept: finance, locked: true}}
      - {type: doc, id: open, owner: bo, path: /c, trust_zone: outer, attributes: {n: 50, dept: legal, locked: false}}
cases:
  - name: the constant true
    policy: {abac: "true"}
    true: [user:ann, user:stranger doc:none]
  - name: the constant false
    policy: {abac: "false"}
    false: [user:ann]
  - name: a boolean attribute
    policy: {abac: resource.a}
    true: [{resource: {a: true}}]
    false: [{resource: {a: false}}]
  - name: a string equals a constant
    policy: {abac: 'context.channel == "web"'}
    true: [{context: {channel: web}}]
    false: [{context: {channel: api}}, {context: {channel: Web}}, {context: {channel: webhook}}, {context: {channel: ""}}]
  - name: a string differs from a constant
    policy: {abac: 'resource.s != "draft"'}
    true: [{resource: {s: final}}, {resource: {s: ""}}, {resource: {s: "draft\n"}}]
    false: [{resource: {s: draft}}]
  - name: the empty string is a value
    policy: {abac: 'resource.s == ""'}
    true: [{resource: {s: ""}}]
    false: [{resource: {s: " "}}]
    unknown: [{}]
  - name: less than, at its edge
    policy: {abac: resource.n < 100}
    true: [{resource: {n: 99}}, {resource: {n: 0}}, {resource: {n: -100}}, {resource: {n: 9}}]
    false: [{resource: {n: 100}}, {resource: {n: 101}}, {resource: {n: 1000}}]
  - name: at most, at its edge
    policy: {abac: resource.n <= 100}
    true: [{resource: {n: 100}}, {resource: {n: -1000}}]
    false: [{resource: {n: 101}}]
  - name: greater than a negative number
    policy: {abac: resource.n > -15}
    true: [{resource: {n: -14}}, {resource: {n: -2}}, {resource: {n: 0}}, {resource: {n: 15}}]
    false: [{resource: {n: -15}}, {resource: {n: -16}}, {resource: {n: -100}}]
  - name: at least, with the constant on the left
    policy: {abac: 10 >= resource.n}
    true: [{resource: {n: 10}}, {resource: {n: 9}}]
    false: [{resource: {n: 11}}]
  - name: an integer equals a constant, however it is spelt
    policy: {abac: resource.n == 1000}
    true: [{resource: {n: 1000}}, {resource: {n: 1e3}}, {resource: {n: 1000.0}}]
    false: [{resource: {n: -1000}}, {resource: {n: 10000}}]
  - name: and
    policy: {abac: resource.a && resource.b}
    true: [{resource: {a: true, b: true}}]
    false: [{resource: {a: true, b: false}}, {resource: {a: false, b: true}}, {resource: {a: false, b: false}}]
  - name: or
    policy: {abac: resource.a || resource.b}
    true: [{resource: {a: true, b: true}}, {resource: {a: true, b: false}}, {resource: {a: false, b: true}}]
    false: [{resource: {a: false, b: false}}]
  - name: not, over parentheses
    policy: {abac: "!(resource.a || resource.b) || resource.n > 1 && resource.a"}
    true: [{resource: {a: false, b: false, n: 0}}, {resource: {a: true, b: false, n: 2}}]
    false: [{resource: {a: false, b: true, n: 2}}, {resource: {a: true, b: true, n: 1}}]
  - name: a choice between two conditions
    policy: {abac: "resource.a ? resource.n < 10 : resource.n > 10"}
    true: [{resource: {a: true, n: 1}}, {resource: {a: false, n: 11}}]
    false: [{resource: {a: true, n: 11}}, {resource: {a: false, n: 1}}]
  - name: a choice between two numbers
    policy: {abac: "resource.n <= (context.mfa ? 1000 : 10)"}
    true: [{resource: {n: 500}, context: {mfa: true}}, {resource: {n: 10}, context: {mfa: false}}]
    false: [{resource: {n: 500}, context: {mfa: false}}]
    unknown: [{resource: {n: 1}}]
  - name: an attribute of the subject equals one of the resource
    policy: {abac: subject.dept == resource.dept}
    true: [user:ann doc:kept]
    false: [user:ann doc:open]
  - name: two integer attributes are compared
    policy: {abac: subject.level >= resource.n}
    true: [{resource: {n: 3}}]
    false: [{resource: {n: 4}}, {resource: {n: 20}}]
  - name: the owner is the subject
    policy: {abac: resource.owner == subject.id}
    true: [user:ann doc:kept, user:bo doc:open]
    false: [user:ann doc:open]
    unknown: [user:ann doc:1]
  - name: the built-in id and type
    policy: {abac: 'subject.type == "service" && subject.id == "cron" && resource.id == "7" && resource.type == "doc"'}
    true: [service:cron doc:7]
    false: [user:cron doc:7, service:cron doc:70, service:web doc:7]
  - name: the built-in path and trust zone
    policy: {abac: 'resource.path == "/a/b" && resource.trust_zone == "inner"'}
    true: [user:ann doc:kept]
    false: [user:ann doc:open]
    unknown: [user:ann doc:1]
  - name: labels are empty when there are none
    policy: {abac: '"pii" in resource.labels'}
    true: [user:ann doc:kept]
    false: [user:ann doc:open, user:ann doc:1]
  - name: a condition reads the subject's roles
    policy: {abac: '"admin" in subject.roles && !("intern" in subject.groups)'}
    true: [{subject: {roles: [x, admin]}}]
    false: [user:ann, {subject: {roles: [admin], groups: [x, intern]}}]
  - name: a string is in a list of constants
    policy: {abac: 'resource.s in ["a", "b|c"]'}
    true: [{resource: {s: a}}, {resource: {s: "b|c"}}]
    false: [{resource: {s: b}}, {resource: {s: c}}, {resource: {s: ""}}]
  - name: an integer is in a list of constants
    policy: {abac: "resource.n in [1, -2, 30]"}
    true: [{resource: {n: 30}}, {resource: {n: -2}}]
    false: [{resource: {n: 2}}, {resource: {n: 3}}]
  - name: an attribute is in a list attribute
    policy: {abac: resource.dept in subject.tags}
    true: [{on: doc:kept, subject: {tags: [legal, finance]}}]
    false: [{on: doc:kept, subject: {tags: [legal]}}, {on: doc:kept, subject: {tags: []}}]
  - name: a prefix
    policy: {abac: 'resource.s.startsWith("/pub/")'}
    true: [{resource: {s: /pub/}}, {resource: {s: "/pub/a\nb"}}]
    false: [{resource: {s: /pub}}, {resource: {s: /x/pub/}}, {resource: {s: "x\n/pub/"}}]
  - name: a suffix, whose dot is a dot
    policy: {abac: 'resource.s.endsWith("@a.org")'}
    true: [{resource: {s: ann@a.org}}]
    false: [{resource: {s: ann@axorg}}, {resource: {s: ann@a.org.evil}}, {resource: {s: "ann@a.org\n"}}]
  - name: a star in a prefix is a star
    policy: {abac: 'resource.s.startsWith("a*b")'}
    true: [{resource: {s: "a*bc"}}]
    false: [{resource: {s: axb}}, {resource: {s: ab}}, {resource: {s: b}}]
  - name: a substring
    policy: {abac: 'resource.s.contains("cre")'}
    true: [{resource: {s: secret}}, {resource: {s: cre}}]
    false: [{resource: {s: cr e}}]
  - name: a prefix that is an attribute
    policy: {abac: resource.s.startsWith(subject.dept)}
    true: [{resource: {s: finance/q3}}, {subject: {dept: ""}, resource: {s: x}}]
    false: [{resource: {s: legal/finance}}, {subject: {dept: "*"}, resource: {s: x}}]
  - name: a regular expression finds a match anywhere
    policy: {abac: 'resource.s.matches("[0-9]{3}$")'}
    true: [{resource: {s: inv-123}}]
    false: [{resource: {s: inv-12}}, {resource: {s: "123\n"}}]
  - name: strings are ordered
    policy: {abac: 'resource.s < "m"'}
    true: [{resource: {s: a}}, {resource: {s: Z}}, {resource: {s: ""}}]
    false: [{resource: {s: m}}, {resource: {s: ma}}, {resource: {s: é}}]
  - name: a sum and a difference
    policy: {abac: resource.n + resource.m - 1 <= 10}
    true: [{resource: {n: 5, m: 6}}, {resource: {n: 20, m: -9}}]
    false: [{resource: {n: 6, m: 6}}]
  - name: a product and a negation
    policy: {abac: -resource.n * 3 < resource.m}
    true: [{resource: {n: 2, m: -5}}]
    false: [{resource: {n: 2, m: -6}}, {resource: {n: -2, m: 6}}]
  - name: division rounds towards zero, and by zero is unknown
    policy: {abac: resource.n / resource.m == -2}
    true: [{resource: {n: -5, m: 2}}]
    false: [{resource: {n: -3, m: 2}}]
    unknown: [{resource: {n: 1, m: 0}}]
  - name: a double is compared with all its digits
    policy: {abac: resource.x <= 0.5}
    true: [{resource: {x: 0.5}}, {resource: {x: -1e300}}, {resource: {x: 0}}]
    false: [{resource: {x: 0.50000000001}}, {resource: {x: 1}}]
  - name: the size of a list counts repeats
    policy: {abac: size(resource.ids) >= 2}
    true: [{resource: {ids: [1, 2]}}, {resource: {ids: [1, 1]}}]
    false: [{resource: {ids: [1]}}, {resource: {ids: []}}]
  - name: lists are equal only in the same order
    policy: {abac: "resource.ids == [1, 2]"}
    true: [{resource: {ids: [1, 2]}}]
    false: [{resource: {ids: [2, 1]}}, {resource: {ids: [1, 2, 2]}}]
  - name: some item of a list fits
    policy: {abac: "resource.ids.exists(i, i > 10)"}
    true: [{resource: {ids: [1, 11]}}]
    false: [{resource: {ids: [1, 10]}}, {resource: {ids: []}}]
  - name: a key of a map
    policy: {abac: 'resource.meta["stage"] == "live"'}
    true: [{resource: {meta: {stage: live, other: x}}}]
    false: [{resource: {meta: {stage: test}}}]
    unknown: [{resource: {meta: {other: live}}}, {}]
  - name: a map has a key
    policy: {abac: '"hold" in resource.meta'}
    true: [{resource: {meta: {hold: ""}}}]
    false: [{resource: {meta: {other: hold}}}, {resource: {meta: {}}}]
  - name: an address is in a range
    policy: {abac: 'context.ip.in_cidr("10.0.0.0/8")'}
    true: [{context: {ip: 10.255.0.1}}]
    false: [{context: {ip: 11.0.0.1}}, {context: {ip: "2001:db8::1"}}]
    unknown: [{}]
  - name: a request's property overrides the stored attribute, for that request only
    policy: {abac: resource.n < 10}
    true: [{on: doc:open, resource: {n: 1}}, user:ann doc:kept]
    false: [user:ann doc:open, {on: doc:kept, resource: {n: 10}}]
  - name: a property cannot override an attribute that is stored only
    policy: {abac: resource.locked}
    true: [{on: doc:kept, resource: {locked: false}}]
    false: [{on: doc:open, resource: {locked: true}}]
    unknown: [{resource: {locked: false}}]
  - name: one name in two scopes is two attributes
    policy: {abac: 'subject.dept == "finance" && resource.dept == "legal"'}
    true: [user:ann doc:open]
    false: [{subject: {dept: legal}, resource: {dept: finance}}]
    unknown: [{context: {dept: legal, resource.dept: legal, resource_dept: legal, resource: {dept: legal}}}]
  - name: an action has properties of its own
    add: {policies: {soft: {abac: action.soft}}}
    rule: {allow: [soft], attributes: {soft: bool}}
    allow: [{action: {soft: true}}]
    deny: [{action: {soft: false}}, {context: {soft: true}}]
  - name: a shared policy reads the name of the action
    add:
      policies: {reading: {abac: 'action.name == "peek"'}}
      types: {doc: {actions: {peek: {allow: [reading]}, poke: {allow: [reading]}}}}
    allow: [user:ann peek doc:1]
    deny: [user:ann poke doc:1]
---
version: 1
category: abac
manifest:
  policies: {"is-<<i>>": {times: 40, item: {abac: 'resource.s == "v<<i>>"'}}}
  types:
    doc:
      attributes: {s: string}
      actions: {"step-<<i>>": {times: 40, item: {allow: ["is-<<i>>"]}}}
cases:
  - name: a manifest may have dozens of conditions
    batch: true
    allow: [{times: 40, item: {does: "step-<<i>>", resource: {s: "v<<i>>"}}}]
    deny: [{times: 40, item: {does: "step-<<i>>", resource: {s: "v<<i+1>>"}}}]
