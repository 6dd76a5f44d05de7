# A research environment: results leave it only when someone who did not produce them agrees.
version: 1
system: research

project_roles:
  project:
    roles: [manager, researcher, output_checker, senior_checker]
    separate:
      - [researcher, output_checker]
      - [researcher, senior_checker]
    assign:
      - {roles: [manager, senior_checker], by_global: [research-admin]}
      - {roles: [researcher, output_checker], by: [manager], by_global: [research-admin]}

types:
  group:
    relations: {member: "[user, group#member]"}
  project:
    relations:
      manager:        "[user]"
      researcher:     "[user, group#member]"
      output_checker: "[user, group#member] or senior_checker"
      senior_checker: "[user]"
    actions:
      submit:  {allow: [researcher]}
      release: {allow: [checker]}

policies:
  researcher: {rebac: researcher}
  checker:    {rebac: output_checker}

data:
  relationships:
    - {subject: "user:mia", relation: manager, resource: "project:asthma"}
    - {subject: "group:lab#member", relation: researcher, resource: "project:asthma"}
    - {subject: "user:ann", relation: member, resource: "group:lab"}
    - {subject: "user:sam", relation: senior_checker, resource: "project:asthma"}
    - {subject: "user:ann", relation: output_checker, resource: "project:sleep"}

tests:
  - {name: a researcher through her group, subject: "user:ann", action: submit, resource: "project:asthma", expect: allow}
  - {name: she cannot release her own, subject: "user:ann", action: release, resource: "project:asthma", expect: deny}
  - {name: she checks another project, subject: "user:ann", action: release, resource: "project:sleep", expect: allow}
  - {name: a role is an action, subject: "user:sam", action: "role:output_checker", resource: "project:asthma", expect: allow}
  - {name: a manager assigns researchers, subject: "user:mia", action: "assign:researcher", resource: "project:asthma", expect: allow}
  - {name: only on her own project, subject: "user:mia", action: "assign:researcher", resource: "project:sleep", expect: deny}
  - {name: and no senior checker, subject: "user:mia", action: "assign:senior_checker", resource: "project:asthma", expect: deny}
