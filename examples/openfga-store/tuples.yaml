- {user: "user:ann", relation: member, object: "team:docs"}
- {user: "team:docs#member", relation: writer, object: "page:handbook"}
- user: "user:bo"
  relation: writer
  object: "page:handbook"
  condition: {name: until, context: {end: "2026-04-01T00:00:00Z"}}
- user: "user:cy"
  relation: reader
  object: "page:handbook"
  condition: {name: on_network, context: {network: 10.0.0.0/8}}
