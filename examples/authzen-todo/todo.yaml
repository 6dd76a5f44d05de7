# The Todo scenario of OpenID's AuthZEN interop.
version: 1
system: todo

subjects:
  user:
    attributes: {email: string}
    stored_only: [email, roles]

types:
  user:
    actions:
      can_read_user: {allow: [member]}
  todo:
    attributes: {ownerID: string}
    actions:
      can_read_todos:  {allow: [member]}
      can_create_todo: {allow: [writer]}
      can_update_todo: {allow: [evil-genius, owning-editor], strategy: affirmative}
      can_delete_todo: {allow: [admin, owning-editor], strategy: affirmative}

policies:
  member:        {rbac: {roles: [viewer, editor, admin, evil_genius]}}
  writer:        {rbac: {roles: [editor, admin, evil_genius]}}
  admin:         {rbac: {roles: [admin]}}
  evil-genius:   {rbac: {roles: [evil_genius]}}
  owner:         {abac: resource.ownerID == subject.email}
  owning-editor: {pbac: {policies: [writer, owner]}}

data:
  subjects:
    - {type: user, id: CiRmZDA2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [admin, evil_genius], attributes: {email: rick@the-citadel.com}}
    - {type: user, id: &morty CiRmZDE2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [editor], attributes: {email: morty@the-citadel.com}}
    - {type: user, id: CiRmZDI2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [editor], attributes: {email: summer@the-smiths.com}}
    - {type: user, id: &beth CiRmZDM2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [viewer], attributes: {email: beth@the-smiths.com}}
    - {type: user, id: CiRmZDQ2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, roles: [viewer], attributes: {email: jerry@the-smiths.com}}

tests:
  - name: an editor updates their own
    subject: {type: user, id: *morty}
    action: can_update_todo
    resource: {type: todo, id: a, properties: {ownerID: morty@the-citadel.com}}
    expect: allow
  - name: and cannot claim another's address
    subject: {type: user, id: *morty, properties: {email: beth@the-smiths.com}}
    action: can_update_todo
    resource: {type: todo, id: b, properties: {ownerID: beth@the-smiths.com}}
    expect: deny
  - name: a viewer cannot delete even their own
    subject: {type: user, id: *beth}
    action: can_delete_todo
    resource: {type: todo, id: b, properties: {ownerID: beth@the-smiths.com}}
    expect: deny
