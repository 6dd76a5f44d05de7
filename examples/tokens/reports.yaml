# Reports that belong to organizations, each of which signs in through a realm of its own.
version: 1
system: reports

subjects:
  user:
    attributes: {department: string}

identity:
  claims: {department: department}
  cross_tenant:
    - {type: report, actions: [read], where: {labels: published}}
  require_roles:
    - {type: report, actions: [publish], roles: ["project-{project}-developer"]}

types:
  report:
    attributes: {department: string, project: string}
    relations: {editor: "[user]"}
    actions:
      read:    {allow: [analyst]}
      approve: {allow: [approver, same-department]}
      edit:    {allow: [editor]}
      publish: {allow: [analyst]}

policies:
  analyst:         {rbac: {roles: [analyst]}}
  approver:        {rbac: {roles: ["reports:approver"]}}
  same-department: {abac: subject.department == resource.department}
  editor:          {rebac: editor}

data:
  subjects:
    - {type: user, id: "org-acme|ann", tenant: acme, roles: [analyst]}
    - {type: user, id: "org-globex|ann", tenant: globex, roles: [analyst]}
  resources:
    - {type: report, id: q3, tenant: acme, attributes: {department: finance, project: atlas}}
    - {type: report, id: annual, tenant: acme, labels: [published]}
    - {type: report, id: handbook}
  relationships:
    - {subject: "user:org-acme|ann", relation: editor, resource: "report:handbook"}

tests:
  - {name: an analyst reads within her tenant, subject: "user:org-acme|ann", action: read, resource: "report:q3", expect: allow}
  - {name: but not in another, subject: "user:org-globex|ann", action: read, resource: "report:q3", expect: deny}
  - {name: unless the report is published, subject: "user:org-globex|ann", action: read, resource: "report:annual", expect: allow}
  - {name: one ann edits the handbook, subject: "user:org-acme|ann", action: edit, resource: "report:handbook", expect: allow}
  - {name: the other is somebody else, subject: "user:org-globex|ann", action: edit, resource: "report:handbook", expect: deny}
  - {name: publishing takes a token, subject: "user:org-acme|ann", action: publish, resource: "report:q3", expect: deny}
