# Every realm of this Keycloak whose name starts with org- is an issuer and a tenant.
# Put in your own server and an account of its master realm. Until a token arrives,
# nothing is contacted.
version: 1
issuers:
  - keycloak: http://127.0.0.1:8080
    realms: org-{tenant}
    audience: reports
    admin: {username: admin, password: admin}   # in earnest: client_id and "${KEYCLOAK_SECRET}"
    shared:
      roles: [auditor]
      attributes: {plan: standard}
