version: 1
category: envelope
manifest:
  subjects: {user: {}}
  types:
    doc:
      attributes: {frozen: bool}
      actions: {edit: {allow: [editor, admin], strategy: affirmative, deny: [frozen, suspended]}}
  policies:
    editor: {rbac: {roles: [editor]}}
    admin: {rbac: {roles: [admin]}}
    suspended: {rbac: {roles: [suspended]}}
    frozen: {abac: resource.frozen}
  data:
    subjects: [{type: user, id: ann, roles: [editor]}]
    resources: [{type: doc, id: "1", attributes: {frozen: false}}]
cases:
  - name: an allow names its question and its reason
    allow: [{does: edit, envelope: {effect: allow, failed: false, reason: allowed, subject: {type: user, id: ann}, action: edit, resource: {type: doc, id: "1"}}}]
  - name: a deny by policy is no failure
    deny: [{who: user:bo, does: edit, envelope: {effect: deny, failed: false, reason: denied_by_policy}}]
  - name: a deny for an unknown is no failure
    deny: [{does: edit, on: doc:2, envelope: {failed: false, reason: denied_by_policy}}]
  - name: the time of the decision is the hub's clock
    allow: [{does: edit, now: "2026-03-02T22:00:00+01:00", envelope: {provenance: {decision_time: "2026-03-02T21:00:00Z"}}}]
  - name: an allow names only policies that held
    allow: [{does: edit, matched: [editor]}, {does: edit, subject: {roles: [admin]}, matched: [admin]}]
  - name: a deny names only deny policies that were not false
    deny:
      - {does: edit, resource: {frozen: true}, matched: [frozen]}
      - {does: edit, subject: {roles: [editor, suspended]}, matched: [suspended]}
      - {who: user:bo, does: edit, matched: []}
  - name: asking for an explanation changes no decision
    allow: [{does: edit, explain: true}]
    deny: [{who: user:bo, does: edit, explain: true}, {does: edit, on: doc:2, explain: true}]
  - name: names that the manifest lacks deny, each with its reason
    allow: [user:ann edit doc:1]
    deny:
      - {does: Edit, refused: unknown_action}
      - {does: edit, on: Doc:1, refused: unknown_resource_type}
      - {who: robot:ann, does: edit, refused: unknown_subject_type}
  - name: an id may have 1024 bytes, and no more or none
    allow: [{who: "user:<<1024*a>>", does: edit, subject: {roles: [editor]}}]
    deny:
      - {who: "user:<<1025*a>>", does: edit, subject: {roles: [editor]}, refused: invalid_request}
      - {who: "user:", does: edit, subject: {roles: [editor]}, refused: invalid_request}
---
version: 1
category: caring
manifest:
  subjects: {user: {caring: {subject_type: Human}}}
  caring: {organization_relation: Customer, roles: {auditor: Verifier}, default_role: Operator}
  types:
    doc:
      caring: {level: Record}
      actions:
        inspect: {allow: [auditor], caring: {capabilities: [View], planes: [Data], exposure_modes: [Masked], restrictions: [ExportBlocked]}}
        download: {allow: [auditor], caring: {capabilities: [Export], planes: [Data]}}
  policies: {auditor: {rbac: {roles: [auditor]}}}
  data: {subjects: [{type: user, id: ann, roles: [auditor]}]}
cases:
  - name: the descriptor of an allow comes from the manifest
    allow:
      - does: inspect
        envelope:
          caring:
            profile: caring-0.4.0-rc2
            descriptor: {subject_type: Human, organization_relation: Customer, scope: {level: Record}, capabilities: [View], planes: [Data], exposure_modes: [Masked]}
  - name: a deny has its descriptor too
    deny: [{who: user:bo, does: inspect, envelope: {caring: {descriptor: {canonical_role: Operator, capabilities: [View]}}}}]
  - name: the canonical role is never an engine's own name
    allow: [{does: download, envelope: {caring: {descriptor: {canonical_role: Verifier}}}}]
  - name: a request's descriptor comes back whole, on an allow and on a deny
    allow:
      - does: download
        caring: &whole
          subject_type: Service
          organization_relation: Vendor
          canonical_role: Maintainer
          scope: {level: Dataset, id: "d#1", tenant: t, resource: r}
          planes: [Audit, Data]
          capabilities: [Audit]
          exposure_modes: [Aggregated]
          conditions: [MFARequired, PurposeBound]
          lifecycle_state: Operate
          access_path: mediated
          id: descriptor-1
          metadata: {nested: {list: [1, "two", null]}}
    deny: [{who: user:bo, does: download, caring: *whole}]
  - name: what a request's descriptor leaves out is derived
    allow: [{does: inspect, caring: {access_path: induced}, envelope: {caring: {descriptor: {canonical_role: Verifier, capabilities: [View]}}}}]
  - name: a descriptor grants nothing
    deny: [{who: user:bo, does: download, caring: {canonical_role: Verifier, capabilities: [Export, Grant]}}]
  - name: a restriction beats the engine's allow
    allow: [user:ann download doc:1]
    deny: [{does: download, caring: {restrictions: [ExportBlocked]}, refused: restricted, envelope: {caring: {restrictions_evaluated: [ExportBlocked]}}}]
  - name: viewing under a ban on export is allowed, with a finding
    allow: [{does: inspect, envelope: {caring: {restrictions_evaluated: [ExportBlocked], conformance_findings: [{code: CARING-EXPORT-SEPARATION}]}}}]
  - name: a value outside an open list is kept, and one outside a closed list denies
    allow: [{does: download, caring: {canonical_role: Wizard}, envelope: {caring: {conformance_findings: [{severity: warning}]}}}]
    deny: [{does: download, caring: {subject_type: Wizard}, refused: invalid_caring_descriptor}]
