version: 1
category: sbac
manifest:
  subjects: {user: {}}
  types: {doc: {}}
  data: {subjects: [{type: user, id: ann, scopes: ["docs:read"]}]}
cases:
  - name: one scope
    policy: {sbac: {scopes: ["docs:read"]}}
    true: [user:ann, {who: user:bo, subject: {scopes: ["docs:read"]}}]
    false: [{subject: {scopes: ["docs:write"]}}]
  - name: all of the scopes are needed
    policy: {sbac: {scopes: [a, b, c]}}
    true: [{subject: {scopes: [a, b, c]}}]
    false: [{subject: {scopes: [a, b]}}, {subject: {scopes: [b, c]}}, {subject: {scopes: [a, c]}}]
  - name: order and extra scopes do not matter
    policy: {sbac: {scopes: [a, b]}}
    true: [{subject: {scopes: [z, b, y, a]}}]
    false: [{subject: {scopes: [z, b, y]}}]
  - name: no scopes is false, and not unknown
    policy: {sbac: {scopes: [a]}}
    false: [user:bo, {subject: {scopes: []}}]
  - name: one scope twice is not two scopes
    policy: {sbac: {scopes: [a, b]}}
    false: [{subject: {scopes: [a, a]}}]
  - name: a star in a granted scope is no wildcard
    policy: {sbac: {scopes: ["docs:write"]}}
    false: [{subject: {scopes: ["docs:*", "*", ".*", docs]}}]
  - name: a star in a needed scope is no wildcard
    policy: {sbac: {scopes: ["docs:*"]}}
    true: [{subject: {scopes: ["docs:*"]}}]
    false: [user:ann, {subject: {scopes: [docs, "docs:", "docs::"]}}]
  - name: a scope with a space in it is not two
    policy: {sbac: {scopes: [a, b]}}
    false: [{subject: {scopes: ["a b", "a,b"]}}]
  - name: a role is not a scope, and case counts
    policy: {sbac: {scopes: [write]}}
    true: [{subject: {scopes: [write]}}]
    false: [{subject: {roles: [write], groups: [write]}}, {subject: {scopes: [Write]}}]
