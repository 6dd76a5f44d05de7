version: 1
category: dsac
manifest:
  subjects: {user: {attributes: {clearance: string}}}
  context: {network: string}
  types: {doc: {attributes: {class: string}}}
  data:
    subjects:
      - {type: user, id: low, attributes: {clearance: public}}
      - {type: user, id: ann, attributes: {clearance: internal}}
      - {type: user, id: high, attributes: {clearance: confidential}}
    resources:
      - {type: doc, id: low, attributes: {class: public}}
      - {type: doc, id: "1", attributes: {class: internal}}
      - {type: doc, id: high, attributes: {class: confidential}}
template:
  policy: {dsac: {label: resource.class, clearance: subject.clearance}}
cases:
  - name: a clearance reaches its own level
    policy: &levels {dsac: {levels: [public, internal, confidential]}}
    true: [user:low doc:low, user:ann doc:1, user:high doc:high]
  - name: a clearance reaches down, by the list and not the alphabet
    policy: *levels
    true: [user:ann doc:low, user:high doc:low, user:high doc:1]
  - name: a clearance does not reach up
    policy: *levels
    false: [user:low doc:1, user:low doc:high, user:ann doc:high]
  - name: no clearance is unknown, even for the lowest label
    policy: *levels
    unknown: [user:stranger doc:low, user:stranger doc:high]
  - name: no label is unknown, even for the highest clearance
    policy: *levels
    unknown: [user:high doc:none, user:low doc:none, user:stranger doc:none]
  - name: a label that is no level is unknown
    policy: *levels
    unknown: [{who: user:high, resource: {class: cosmic}}, {who: user:high, resource: {class: ""}}, {who: user:high, resource: {class: Public}}]
  - name: a clearance that is no level is unknown, even beside the same label
    policy: *levels
    unknown: [{on: doc:low, subject: {clearance: root}}, {subject: {clearance: cosmic}, resource: {class: cosmic}}]
  - name: one level
    policy: {dsac: {levels: [internal]}}
    true: [user:ann doc:1]
    unknown: [user:high doc:1, user:ann doc:low]
  - name: twelve levels are ordered as numbers
    policy: {dsac: {levels: [{times: 12, item: "L<<i>>"}]}}
    true: [{subject: {clearance: L10}, resource: {class: L9}}]
    false: [{subject: {clearance: L2}, resource: {class: L11}}]
  - name: the clearance may come from the context
    policy: {dsac: {levels: [public, internal], clearance: context.network}}
    true: [{context: {network: internal}}]
    false: [{context: {network: public}}]
    unknown: [user:ann]
  - name: levels that look like patterns are plain text
    policy: {dsac: {levels: [a.c, ".*", "x|y"]}}
    true: [{subject: {clearance: "x|y"}, resource: {class: ".*"}}]
    false: [{subject: {clearance: a.c}, resource: {class: ".*"}}]
    unknown: [{subject: {clearance: x}, resource: {class: a.c}}, {subject: {clearance: "x|y"}, resource: {class: abc}}]
