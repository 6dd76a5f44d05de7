# The rules of the search scenario of OpenID's AuthZEN interop. Try:
#   writ list -d examples/authzen-search user:mia edit record
version: 1
system: records

subjects:
  user:
    attributes: {role: string, department: string}

types:
  record:
    attributes: {title: string, department: string}
    actions:
      view:   {allow: [owner, same-department, manager], strategy: affirmative}
      edit:   {allow: [owner, department-manager], strategy: affirmative}
      delete: {allow: [owner]}

policies:
  owner:              {abac: resource.owner == subject.id}
  same-department:    {abac: resource.department == subject.department}
  manager:            {abac: subject.role == "manager"}
  department-manager: {pbac: {policies: [manager, same-department]}}
