version: 1
category: radac
manifest: {types: {doc: {}}}
cases:
  - name: the sum may equal the maximum, and not pass it
    policy: &risk {radac: {weights: {device: 3, location: 1}, max: 100}}
    true: [{context: {risk: {device: 30, location: 10}}}, {context: {risk: {device: 0, location: 0}}}]
    false: [{context: {risk: {device: 30, location: 11}}}]
  - name: each factor has its own weight
    policy: *risk
    true: [{context: {risk: {device: 1, location: 90}}}]
    false: [{context: {risk: {device: 90, location: 1}}}]
  - name: a missing factor is unknown, and not zero
    policy: *risk
    unknown: [{context: {risk: {device: 1}}}, {context: {risk: {device: 1000}}}, {context: {risk: {device: 1, location: null}}}]
  - name: no risk at all is unknown
    policy: *risk
    unknown: [{}, {context: {risk: {}}}, {context: {device: 1, location: 1}}]
  - name: a factor without a weight is ignored
    policy: *risk
    true: [{context: {risk: {device: 1, location: 1, weather: 1000}}}]
    false: [{context: {risk: {device: 100, location: 1, weather: -1000}}}]
  - name: a negative weight lowers the risk
    policy: {radac: {weights: {device: 2, mfa: -50}, max: 0}}
    true: [{context: {risk: {device: 25, mfa: 1}}}]
    false: [{context: {risk: {device: 25, mfa: 0}}}]
  - name: a factor of weight zero must still be there
    policy: {radac: {weights: {device: 0}, max: 0}}
    true: [{context: {risk: {device: 99}}}]
    unknown: [{context: {risk: {}}}]
  - name: a sum that overflows is unknown, and never small
    policy: *risk
    may_fail: [request_incomplete]
    unknown:
      - {context: {risk: {device: 6148914691236517206, location: 0}}}
      - {context: {risk: {device: 1, location: 9223372036854775807}}}
  - name: a factor may have any name
    policy: {radac: {weights: {"geo.ip \"score\"": 1, if: 1}, max: 10}}
    true: [{context: {risk: {"geo.ip \"score\"": 5, if: 5}}}]
    false: [{context: {risk: {"geo.ip \"score\"": 6, if: 5}}}]
---
version: 1
category: radac
manifest: {types: {doc: {}}}
cases:
  - name: weights and factors may be fractions
    policy: {radac: {weights: {device: 0.5, location: 0.25}, max: 0.5}}
    true: [{context: {risk: {device: 0.5, location: 1}}}]
    false: [{context: {risk: {device: 0.5, location: 1.0001}}}]
    unknown: [{context: {risk: {device: 0.5}}}]
