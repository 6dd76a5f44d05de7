version: 1
category: big-integers
manifest:
  types: {doc: {attributes: {n: int, m: int, ids: list<int>}}}
  data:
    resources:
      - {type: doc, id: odd, attributes: {n: 9007199254740993}}
      - {type: doc, id: even, attributes: {n: 9007199254740992}}
# An engine that cannot hold an integer may fail the check. It may never round.
template: {may_fail: [request_incomplete]}
cases:
  - name: neighbours beyond 2^53 differ
    policy: {abac: resource.n == 9007199254740993}
    true: [{resource: {n: 9007199254740993}}]
    false: [{resource: {n: 9007199254740992}}, {resource: {n: 9007199254740994}}]
  - name: a value beyond 2^53 is not rounded down to a limit
    policy: {abac: resource.n <= 9007199254740992}
    true: [{resource: {n: 9007199254740992}}]
    false: [{resource: {n: 9007199254740993}}]
  - name: a stored value beyond 2^53 is exact
    policy: {abac: resource.n > 9007199254740992}
    true: [user:ann doc:odd]
    false: [user:ann doc:even]
  - name: two large attributes are compared exactly
    policy: {abac: resource.n < resource.m}
    true: [{resource: {n: 9223372036854775806, m: 9223372036854775807}}]
    false: [{resource: {n: 9223372036854775807, m: 9223372036854775806}}]
  - name: the largest integer
    policy: {abac: resource.n >= 9223372036854775807}
    true: [{resource: {n: 9223372036854775807}}]
    false: [{resource: {n: 9223372036854775806}}]
  - name: the smallest integer
    policy: {abac: resource.n < -9223372036854775807}
    true: [{resource: {n: -9223372036854775808}}]
    false: [{resource: {n: -9223372036854775807}}, {resource: {n: 0}}]
  - name: nothing is cut to 32 bits
    policy: {abac: resource.n < 100}
    true: [{resource: {n: -4294967296}}]
    false: [{resource: {n: 4294967297}}, {resource: {n: 2147483648}}]
  - name: large integers in a list are exact
    policy: {abac: 9007199254740993 in resource.ids}
    true: [{resource: {ids: [1, 9007199254740993]}}]
    false: [{resource: {ids: [9007199254740992]}}]
  - name: a sum is exact up to the limit, and unknown beyond it
    policy: {abac: resource.n + resource.m > 0}
    true: [{resource: {n: 9223372036854775806, m: 1}}]
    false: [{resource: {n: 9223372036854775807, m: -9223372036854775808}}]
    unknown: [{resource: {n: 9223372036854775807, m: 1}}, {resource: {n: -9223372036854775808, m: -1}}]
  - name: a difference that overflows is unknown
    policy: {abac: resource.n - resource.m < 0}
    true: [{resource: {n: -1, m: 9223372036854775807}}]
    unknown: [{resource: {n: 0, m: -9223372036854775808}}, {resource: {n: -2, m: 9223372036854775807}}]
  - name: a product that overflows is unknown
    policy: {abac: resource.n * 4 < 100}
    true: [{resource: {n: -2305843009213693952}}]
    false: [{resource: {n: 2305843009213693951}}]
    unknown: [{resource: {n: 4611686018427387904}}, {resource: {n: -2305843009213693953}}]
  - name: the smallest integer has no negation
    policy: {abac: -resource.n > 0}
    true: [{resource: {n: -9223372036854775807}}]
    unknown: [{resource: {n: -9223372036854775808}}]
  - name: an overflow or true is true
    policy: {abac: resource.n + 1 > 5 || resource.m == 1}
    true: [{resource: {n: 9223372036854775807, m: 1}}]
    unknown: [{resource: {n: 9223372036854775807, m: 0}}]
  - name: an integer beyond 64 bits is refused
    add: {policies: {positive: {abac: resource.n > 0}}}
    rule: {allow: [positive]}
    allow: [{resource: {n: 1}}]
    deny: [{resource: {n: 9223372036854775808}, refused: invalid_attribute}, {resource: {n: 18446744073709551617}, refused: invalid_attribute}]
