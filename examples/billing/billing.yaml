# yaml-language-server: $schema=../../docs/schemas/manifest.schema.json
version: 1
system: billing

subjects:
  user:
    attributes: {department: string, clearance: string}
    caring: {subject_type: Human}

context: {channel: string}

caring:
  organization_relation: Customer
  roles: {accountant: Doer, auditor: Verifier}

types:
  group:
    relations: {member: "[user, group#member]"}
  folder:
    relations: {viewer: "[user, group#member]"}
  invoice:
    attributes: {amount: int, classification: string, frozen: bool}
    relations:
      parent: "[folder]"
      viewer: "[user] or viewer from parent"
    actions:
      read:
        allow: [accountant, business-hours]
        caring: {capabilities: [View], planes: [Data], exposure_modes: [Plaintext]}
      view:
        allow: [accountant, shared]
        strategy: affirmative
        caring: {capabilities: [View], planes: [Data], exposure_modes: [Masked], restrictions: [ExportBlocked]}
      pay:
        allow: [two-of-three, may-write]
        deny: [frozen]
        caring: {capabilities: [Execute], planes: [Execution]}
      delete:
        allow: [soft]
        attributes: {soft: bool}
        caring: {capabilities: [Operate], planes: [Data]}

policies:
  accountant:     {rbac: {roles: [accountant]}}
  business-hours: {abac: 'now.getHours("UTC") >= 9 && now.getHours("UTC") < 17'}
  frozen:         {abac: resource.frozen}
  soft:           {abac: action.soft}
  shared:         {rebac: viewer}
  may-write:      {sbac: {scopes: ["invoices:write"]}}
  cleared:        {dsac: {levels: [public, internal, secret], label: resource.classification, clearance: subject.clearance}}
  low-risk:       {radac: {weights: {device: 3, location: 1}, max: 100}}
  two-of-three:   {pbac: {strategy: consensus, policies: [accountant, cleared, low-risk]}}

data:
  subjects:
    - {type: user, id: ann, roles: [accountant], attributes: {department: finance, clearance: internal}}
    - {type: user, id: bo, roles: [auditor], attributes: {department: audit}}
  resources:
    - {type: invoice, id: "42", path: /invoices/42, attributes: {amount: 900, classification: internal, frozen: false}}
    - {type: invoice, id: "43", path: /invoices/43, attributes: {amount: 12000, classification: secret, frozen: true}}
  relationships:
    - {subject: "user:bo", relation: member, resource: "group:audit"}
    - {subject: "group:audit#member", relation: viewer, resource: "folder:q3"}
    - {subject: "folder:q3", relation: parent, resource: "invoice:42"}

tests:
  - {name: an accountant reads by day, subject: "user:ann", action: read, resource: "invoice:42", now: 2026-03-02T10:00:00Z, expect: allow}
  - {name: not at night, subject: "user:ann", action: read, resource: "invoice:42", now: 2026-03-02T21:00:00Z, expect: deny}
  - {name: an auditor views through the folder, subject: "user:bo", action: view, resource: "invoice:42", expect: allow}
  - {name: but not outside it, subject: "user:bo", action: view, resource: "invoice:43", expect: deny}
  - name: role and clearance are two of three
    subject: {type: user, id: ann, properties: {scopes: ["invoices:write"]}}
    action: pay
    resource: "invoice:42"
    expect: allow
  - name: nobody pays a frozen invoice
    subject: {type: user, id: ann, properties: {scopes: ["invoices:write"]}}
    action: pay
    resource: "invoice:43"
    context: {risk: {device: 10, location: 5}}
    expect: deny
  - name: nor one that is not known to be unfrozen
    subject: {type: user, id: ann, properties: {scopes: ["invoices:write"]}}
    action: pay
    resource: "invoice:44"
    context: {risk: {device: 10, location: 5}}
    expect: deny
  - {name: a delete must be soft, subject: "user:ann", action: {name: delete, properties: {soft: false}}, resource: "invoice:42", expect: deny}
