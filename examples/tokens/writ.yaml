# Every realm of this Keycloak whose name starts with org- is an issuer and a tenant.
# Put in your own server and an account of its master realm. Until a token arrives,
# nothing is contacted.
version: 1
issuers:
  - keycloak: https://keycloak.example
    realms: org-{tenant}
    audience: reports
    admin: {client_id: writ, client_secret: change-me}   # or "${KEYCLOAK_SECRET}"
    shared:
      roles: [auditor]
      attributes: {plan: standard}
