# Put in your own realm. Until a token arrives, nothing is contacted.
version: 1
issuers:
  - url: https://keycloak.example/realms/platform
    audience: research
