# The checks are asked as one batch before the fault, under it and after it. Those
# of actions that the backend refuses are left out. A change is made under the fault.
version: 1
category: faults
manifest:
  types: {doc: {relations: {viewer: "[user]"}, actions: {edit: {allow: [editor]}, view: {allow: [views]}}}}
  policies: {editor: {rbac: {roles: [editor]}}, views: {rebac: viewer}}
  data: &ann
    subjects: [{type: user, id: ann, roles: [editor]}]
    relationships: [{subject: user:ann, relation: viewer, resource: doc:1}]
template:
  allow: &of-ann [user:ann edit doc:1, user:ann view doc:1]
  deny: &of-bo [user:bo edit doc:1, user:bo view doc:1]
cases:
  - {name: the engine is down, fault: down, failure: unavailable}
  - {name: the engine fails inside, fault: crashing, failure: unavailable}
  - {name: the engine is slow and in time, fault: sluggish}
  - {name: the engine answers garbage, fault: garbage, failure: partial_result}
  - {name: the engine answers with nothing in the answer, fault: empty, failure: partial_result}
  - {name: the engine answers half a batch, fault: half, failure: partial_result}
  - {name: the engine answers more than was asked, fault: surplus, failure: partial_result}
  - {name: the engine answers by another policy version, fault: other-version, failure: policy_stale}
  - {name: the engine answers by an old revision, fault: old-revision, failure: policy_stale}
  - {name: the engine hangs, fault: hung, failure: unavailable}
  - {name: the engine answers too late, fault: late, failure: unavailable}
  - {name: the plugin is killed in the middle of a call, fault: killed, failure: unavailable}
  - {name: the plugin is frozen, fault: frozen, failure: unavailable}
  - name: the engine loses a change of data
    fault: deaf
    failure: policy_stale
    then:
      - &swap
        delete: *ann
        write: &bo
          subjects: [{type: user, id: bo, roles: [editor]}]
          relationships: [{subject: user:bo, relation: viewer, resource: doc:1}]
        allow: *of-bo
        deny: *of-ann
  - name: the engine loses a new manifest
    fault: deaf
    failure: policy_stale
    then: [&reload {reload: {data: *bo}, allow: *of-bo, deny: *of-ann}]
  - {name: access is taken away while the engine is down, fault: down, failure: unavailable, then: [*swap]}
  - {name: a new manifest comes while the engine is down, fault: down, failure: unavailable, then: [*reload]}
