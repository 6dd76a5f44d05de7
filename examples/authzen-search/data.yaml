system: records

data:
  subjects:
    - {type: user, id: mia, attributes: {role: manager, department: Design}}
    - {type: user, id: noor, attributes: {role: employee, department: Design}}
    - {type: user, id: otto, attributes: {role: contractor, department: Support}}
  resources:
    - {type: record, id: brand-guide, owner: noor, attributes: {department: Design}}
    - {type: record, id: rota, owner: otto, attributes: {department: Support}}

tests:
  - {name: a manager views any record, subject: "user:mia", action: view, resource: "record:rota", expect: allow}
  - {name: and edits those of their department, subject: "user:mia", action: edit, resource: "record:brand-guide", expect: allow}
  - {name: but no others, subject: "user:mia", action: edit, resource: "record:rota", expect: deny}
  - {name: only the owner deletes, subject: "user:mia", action: delete, resource: "record:brand-guide", expect: deny}
