# Put in your own realm and an account that administers it. Until a token arrives,
# nothing is contacted.
version: 1
issuers:
  - url: http://127.0.0.1:8080/realms/platform
    audience: deploys
    admin: {username: admin, password: admin}   # in earnest: client_id and "${KEYCLOAK_SECRET}"
