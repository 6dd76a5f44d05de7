# Put in your own realm and an account that administers it. Until a token arrives,
# nothing is contacted.
version: 1
issuers:
  - url: https://keycloak.example/realms/platform
    audience: deploys
    admin: {client_id: writ, client_secret: change-me}   # or "${KEYCLOAK_SECRET}"
