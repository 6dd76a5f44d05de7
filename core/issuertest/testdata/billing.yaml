version: 1
system: billing
types:
  invoice:
    actions:
      read: {allow: [accountant]}
policies:
  accountant: {rbac: {roles: [accountant]}}
