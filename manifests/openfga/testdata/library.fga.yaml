name: Library
model: |
  model
    schema 1.1

  type user

  type club
    relations
      define member: [user]

  type book
    relations
      define barred: [user]
      define borrower: [club#member, user with before_due]
      define can_read: borrower but not barred

  condition before_due(today: timestamp, due: timestamp) {
    today <= due
  }
tuples:
  - {user: "user:ann", relation: member, object: "club:poetry"}
  - {user: "club:poetry#member", relation: borrower, object: "book:odes"}
  - user: user:bob
    relation: borrower
    object: book:odes
    condition: {name: before_due, context: {due: "2026-05-01T00:00:00Z"}}
tests:
  - name: loans
    check:
      - {users: ["user:ann", "club:poetry#member"], object: "book:odes", assertions: {can_read: true}}
      - {user: "user:bob", object: "book:odes", context: {today: "2026-04-01T00:00:00Z"}, assertions: {can_read: true}}
      - {user: "user:bob", object: "book:odes", context: {today: "2026-06-01T00:00:00Z"}, assertions: {can_read: false}}
    list_objects:
      - {user: "user:ann", type: book, assertions: {can_read: ["book:odes"]}}
  - name: a bar beats a loan
    tuples:
      - {user: "user:ann", relation: barred, object: "book:odes"}
    check:
      - {user: "user:ann", object: "book:odes", assertions: {borrower: true, can_read: false}}
