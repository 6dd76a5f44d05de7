# Deployments, bounded by the groups that the company's directory asserts.
version: 1
system: deploys

ceiling:
  mappings:
    - {groups: [Engineering], roles: [developer]}
    - {groups: [Platform-Admins], roles: [developer, "deploys:operator"]}
    - {groups: [Engineering, On-Call], roles: [responder]}
    - {groups: ["Team-{name}-Leads"], roles: ["team-{name}-lead"]}
  boundaries:
    - {type: service, groups: ["Team-{team}-Members"]}
    - {where: {trust_zone: production}, groups: [Production-Access]}

types:
  service:
    attributes: {team: string}
    actions:
      deploy:  {allow: [developer]}
      restart: {allow: [operator, responder], strategy: affirmative}
      retire:  {allow: [team-lead]}

policies:
  developer: {rbac: {roles: [developer]}}
  operator:  {rbac: {roles: ["deploys:operator"]}}
  responder: {rbac: {roles: [responder]}}
  team-lead: {abac: '"team-" + resource.team + "-lead" in subject.roles'}

data:
  subjects:
    - {type: user, id: ann, roles: [developer, team-Payments-lead], groups: [Engineering, Team-Payments-Members, Team-Payments-Leads]}
    - {type: user, id: bob, roles: [developer], groups: [Sales]}
    - {type: user, id: cy, roles: [developer, responder], groups: [Engineering, On-Call, Team-Payments-Members, Production-Access]}
  resources:
    - {type: service, id: sandbox}
    - {type: service, id: ledger-staging, attributes: {team: Payments}}
    - {type: service, id: ledger, trust_zone: production, attributes: {team: Payments}}
    - {type: service, id: search, attributes: {team: Discovery}}

tests:
  - {name: a derived role counts, subject: "user:ann", action: deploy, resource: "service:sandbox", expect: allow}
  - {name: one given by hand does not, subject: "user:bob", action: deploy, resource: "service:sandbox", expect: deny}
  - {name: her own team's service, subject: "user:ann", action: deploy, resource: "service:ledger-staging", expect: allow}
  - {name: another team's, subject: "user:ann", action: deploy, resource: "service:search", expect: deny}
  - {name: production needs its group, subject: "user:ann", action: deploy, resource: "service:ledger", expect: deny}
  - {name: two groups together, subject: "user:cy", action: restart, resource: "service:ledger", expect: allow}
  - {name: a role from a pattern, subject: "user:ann", action: retire, resource: "service:ledger-staging", expect: allow}
