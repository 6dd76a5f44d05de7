# The API gateway scenario of OpenID's AuthZEN interop: the resource is a path
# template, and the action an HTTP method.
version: 1
system: todo-gateway

subjects:
  identity:
    stored_only: [roles]

types:
  route:
    actions:
      GET:    {allow: [readable-route, member]}
      POST:   {allow: [list-route, admin-or-editor]}
      PUT:    {allow: [item-route, genius-or-editor]}
      DELETE: {allow: [item-route, admin-or-editor]}

policies:
  readable-route:   {abac: 'resource.id in ["/users/{userId}", "/todos"]'}
  list-route:       {abac: 'resource.id == "/todos"'}
  item-route:       {abac: 'resource.id == "/todos/{todoId}"'}
  member:           {rbac: {roles: [viewer, editor, admin, evil_genius]}}
  admin-or-editor:  {rbac: {roles: [admin, editor]}}
  genius-or-editor: {rbac: {roles: [evil_genius, editor]}}

data:
  subjects:
    - {type: identity, id: CiRmZDA2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [admin, evil_genius]}
    - {type: identity, id: &morty CiRmZDE2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [editor]}
    - {type: identity, id: CiRmZDI2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [editor]}
    - {type: identity, id: &beth CiRmZDM2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [viewer]}
    - {type: identity, id: CiRmZDQ2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [viewer]}

tests:
  - {name: an editor adds to the list, subject: {type: identity, id: *morty}, action: POST, resource: "route:/todos", expect: allow}
  - {name: a viewer does not, subject: {type: identity, id: *beth}, action: POST, resource: "route:/todos", expect: deny}
  - {name: an unlisted route denies, subject: {type: identity, id: *morty}, action: GET, resource: "route:/admin", expect: deny}
