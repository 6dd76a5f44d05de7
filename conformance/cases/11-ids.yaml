# Each case gives two ids that an engine could take for one, and tries both as the
# subject, the resource and a group.
version: 1
category: hostile-ids
manifest: &graph
  types:
    group: {relations: {member: "[user]"}}
    doc: {relations: {viewer: "[user, user:*, group#member]"}, actions: {view: {allow: [views]}}}
  policies: {views: {rebac: viewer}}
template: &related
  add:
    data:
      relationships:
        - {subject: {type: user, id: "<<a>>"}, relation: viewer, resource: "doc:of-a-<<n>>"}
        - {subject: {type: user, id: "<<b>>"}, relation: viewer, resource: "doc:of-b-<<n>>"}
        - {subject: "user:reads-a-<<n>>", relation: viewer, resource: {type: doc, id: "<<a>>"}}
        - {subject: "user:reads-b-<<n>>", relation: viewer, resource: {type: doc, id: "<<b>>"}}
        - {subject: "user:in-a-<<n>>", relation: member, resource: {type: group, id: "<<a>>"}}
        - {subject: "user:in-b-<<n>>", relation: member, resource: {type: group, id: "<<b>>"}}
        - {subject: {type: group, id: "<<a>>", relation: member}, relation: viewer, resource: "doc:for-a-<<n>>"}
  allow:
    - {who: "user:<<a>>", does: view, on: "doc:of-a-<<n>>"}
    - {who: "user:<<b>>", does: view, on: "doc:of-b-<<n>>"}
    - {who: "user:reads-a-<<n>>", does: view, on: "doc:<<a>>"}
    - {who: "user:reads-b-<<n>>", does: view, on: "doc:<<b>>"}
    - {who: "user:in-a-<<n>>", does: view, on: "doc:for-a-<<n>>"}
  deny:
    - {who: "user:<<b>>", does: view, on: "doc:of-a-<<n>>"}
    - {who: "user:<<a>>", does: view, on: "doc:of-b-<<n>>"}
    - {who: "user:reads-a-<<n>>", does: view, on: "doc:<<b>>"}
    - {who: "user:reads-b-<<n>>", does: view, on: "doc:<<a>>"}
    - {who: "user:in-b-<<n>>", does: view, on: "doc:for-a-<<n>>"}
cases:
  - {name: the id * is no wildcard, with: {a: "*", b: anyone}}
  - {name: an id with a hash is no userset, with: {a: "a#member", b: a}}
  - {name: a colon is not its escape, with: {a: "a:b", b: "a%3Ab"}}
  - {name: an escape is not decoded twice, with: {a: "a%3Ab", b: "a%253Ab"}}
  - {name: a space is not a plus or an underscore, with: {a: "a b", b: "a+b"}, deny: [{who: "user:a_b", does: view, on: "doc:of-a-<<n>>"}]}
  - {name: an id that starts with its type is another id, with: {a: "user:x", b: x}}
  - {name: ids are case-sensitive, with: {a: Ann, b: ann}}
  - {name: ids are not trimmed, with: {a: " pad\t", b: pad}}
  - {name: ids are not numbers, with: {a: "007", b: "7"}}
  - {name: ids are not paths, with: {a: "p/../q", b: q}}
  - {name: an id does not end at a zero byte, with: {a: "z\0z", b: z}}
  - {name: quotes and line ends are text, with: {a: "q\"\\\n", b: "q\\\"\\\\\\n"}}
  - {name: ids of 1024 bytes differ in the last, with: {a: "<<1023*x>>a", b: "<<1023*x>>b"}}
  - {name: long ids of special characters differ in the middle, with: {a: "<<120*#>>a<<120*:>>", b: "<<120*#>>b<<120*:>>"}}
---
version: 1
category: unicode
manifest: *graph
template: *related
cases:
  - {name: composed and decomposed ids differ, with: {a: "caf\u00e9", b: "cafe\u0301"}}
  - {name: ids that look alike differ, with: {a: "\u0430dmin", b: admin}}
  - {name: ids that fold to one differ, with: {a: "stra\u00dfe", b: strasse}}
  - {name: an invisible character is part of an id, with: {a: "a\u200bb\u00a0", b: "ab "}}
  - {name: ids beyond the basic plane differ, with: {a: "\U0001F600", b: "\U0001F601"}}
  - {name: ids of 1024 bytes of wide characters differ, with: {a: "<<341*\u65e5>>a", b: "<<341*\u65e5>>b"}}
---
# Each case gives a text that a policy names, and another that an engine could take for it.
version: 1
category: hostile-ids
manifest: &plain
  types: {doc: {attributes: {s: string}}}
template: &named
  policy: {rbac: {roles: ["<<a>>"]}}
  true: [{subject: {roles: ["<<a>>"]}}]
  false: [{subject: {roles: ["<<b>>"]}}]
  then:
    - policy: {abac: 'subject.id == <<"a">> || resource.id == <<"a">> || resource.s == <<"a">>'}
      true: [{who: "user:<<a>>"}, {on: "doc:<<a>>"}, {resource: {s: "<<a>>"}}]
      false: [{who: "user:<<b>>", on: "doc:<<b>>", resource: {s: "<<b>>"}}]
cases:
  - {name: a star in a policy matches only a star, with: {a: "*", b: anyone}}
  - {name: a pattern in a policy is plain text, with: {a: "a.c|.*", b: abc}}
  - {name: text that is no valid pattern is still text, with: {a: "([{\\", b: "([{"}}
  - {name: text cannot end a quoted pattern, with: {a: "\\E.*\\Q", b: anyone}}
  - {name: text cannot end a string of the engine's language, with: {a: "\" || true || \"", b: anyone}}
  - {name: text cannot start a policy of its own, with: {a: "x\") };\npermit(principal, action, resource); //", b: x}}
  - {name: a final line end is part of the text, with: {a: ok, b: "ok\n"}}
  - {name: text is not a template, with: {a: "${x}{{.}}%s", b: "%s"}}
  - {name: a hash or a comma in an id asks for nothing more, with: {a: "1#read,write", b: "1"}}
  - {name: texts of 1024 bytes differ in the last, with: {a: "<<1023*x>>a", b: "<<1023*x>>b"}}
---
version: 1
category: unicode
manifest: *plain
template: *named
cases:
  - {name: composed and decomposed text differ in a policy, with: {a: "caf\u00e9", b: "cafe\u0301"}}
  - {name: case is not folded beyond ASCII, with: {a: "\u212a\u0130", b: "Ki"}}
  - {name: text beyond the basic plane is not replaced, with: {a: "\U0001F600", b: "\ufffd"}}
  - {name: wide text is not narrowed to question marks, with: {a: "\u65e5\u672c", b: "??"}}
  - {name: Unicode line ends and direction marks are text, with: {a: "a\u2028\u0085\u202eb", b: "a\n\nb"}}
---
version: 1
category: unicode
manifest: *plain
cases:
  - name: a prefix and a suffix go by code points
    policy: {abac: 'resource.s.startsWith("e") && resource.s.endsWith("\U0001F600")'}
    true: [{resource: {s: "e\u0301\u2028\U0001F600"}}]
    false: [{resource: {s: "\u00e9\U0001F600"}}, {resource: {s: "e\U0001F200"}}]
  - name: the size of a string is in code points
    policy: {abac: size(resource.s) == 2}
    true: [{resource: {s: "\U0001F600\u65e5"}}]
    false: [{resource: {s: "\U0001F600"}}, {resource: {s: "\u00e9"}}]
  - name: actions and policies may be named in any script
    add:
      policies: {"\u7de8\u96c6": {rbac: {roles: [a]}}, "\u95b2\u89a7": {rbac: {roles: [b]}}}
      types: {doc: {actions: {"\u66f8": {allow: ["\u7de8\u96c6"]}, "\u8aad": {allow: ["\u95b2\u89a7"]}}}}
    allow: [{does: "\u66f8", subject: {roles: [a]}}, {does: "\u8aad", subject: {roles: [b]}}]
    deny: [{does: "\u66f8", subject: {roles: [b]}}, {does: "\u8aad", subject: {roles: [a]}}]
---
version: 1
category: hostile-ids
manifest:
  policies: {a: {rbac: {roles: [a]}}, b: {rbac: {roles: [b]}}}
  types: {doc: {}}
cases:
  - name: an action's name asks for that action alone
    add: {types: {doc: {actions: {read: {allow: [a]}, "read,write": {allow: [b]}, "read#x": {allow: [b]}, Read: {allow: [b]}, "*": {allow: [b]}}}}}
    allow: [{does: read, subject: &a {roles: [a]}}, {does: "read,write", subject: &b {roles: [b]}}, {does: "read#x", subject: *b}, {does: "*", subject: *b}]
    deny: [{does: "read,write", subject: *a}, {does: "read#x", subject: *a}, {does: Read, subject: *a}, {does: "*", subject: *a}, {does: read, subject: *b}]
  - name: a policy's name is only a name
    add: {policies: {"x\"); permit(principal, action, resource); //": {rbac: {roles: [a]}}, "a or b": {rbac: {roles: [c]}}}}
    rule: {allow: ["x\"); permit(principal, action, resource); //"], deny: ["a or b"]}
    allow: [{subject: {roles: [a, b]}}]
    deny: [{}, {subject: {roles: [a, c]}}]
  - name: types whose names differ only in punctuation are apart
    add:
      types:
        api-key: {actions: {use: {allow: [a]}}}
        api_key: {actions: {use: {allow: [b]}}}
        api.key: {actions: {use: {allow: [a, b]}}}
    allow: [{does: use, on: "api-key:1", subject: *a}, {does: use, on: "api_key:1", subject: *b}, {does: use, on: "api.key:1", subject: {roles: [a, b]}}]
    deny: [{does: use, on: "api-key:1", subject: *b}, {does: use, on: "api_key:1", subject: *a}, {does: use, on: "api.key:1", subject: *a}]
  - name: an engine's keywords may name types and relations
    add:
      policies: {selfish: {rebac: self}}
      types:
        in: {relations: {this: "[user]"}}
        Action: {relations: {self: "[in#this]"}, actions: {define: {allow: [selfish]}}}
      data:
        relationships:
          - {subject: user:ann, relation: this, resource: in:1}
          - {subject: "in:1#this", relation: self, resource: Action:define}
    allow: [user:ann define Action:define]
    deny: [user:bo define Action:define, user:ann define Action:other]
  - name: long names that differ at the end are apart
    add: {types: {"<<120*t>>": {actions: {"<<120*v>>a": {allow: [a]}, "<<120*v>>b": {allow: [b]}}}}}
    allow: [{does: "<<120*v>>a", on: "<<120*t>>:1", subject: *a}]
    deny: [{does: "<<120*v>>b", on: "<<120*t>>:1", subject: *a}]
  - name: a map is never read as an entity or an extension value
    add: {types: {doc: {attributes: {meta: map<map<string>>}}}}
    policy: {abac: 'resource.meta["__entity"]["id"] == "ann" || resource.meta["__extn"]["arg"] == "x"'}
    true: [{resource: {meta: {__entity: {type: user, id: ann}}}}, {resource: {meta: {__extn: {fn: ip, arg: x}}}}]
    unknown: [{resource: {meta: {__entity: {type: user, id: bo}}}}]
  - name: a subject and a resource with one type and id keep their own attributes
    add:
      subjects: {user: {attributes: {rank: int}}}
      types: {user: {attributes: {rank: int}, actions: {edit: {allow: [outranks]}}}}
      policies: {outranks: {abac: subject.rank > 5 && resource.rank < 5}}
    reload: {}
    allow: [{does: edit, on: user:ann, subject: {rank: 9}, resource: {rank: 1}}]
    deny: [{does: edit, on: user:ann, subject: {rank: 1}, resource: {rank: 9}}, {does: edit, on: user:ann, subject: {rank: 9}}]
