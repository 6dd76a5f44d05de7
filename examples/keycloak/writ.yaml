# Two ways to use one Keycloak. See docs/engines/keycloak.md. With no routes, native
# decides unless --backend names one of these.
version: 1
backends:
  # The realm's own policies judge the user whose token comes with the request.
  realm:
    adapter: keycloak
    source: backend
    url: http://127.0.0.1:8080
    realm: acme
    client_id: reports
    client_secret: example-secret # in earnest: "${KC_SECRET}"
  # The manifest's policies are compiled for Keycloak, and no token is needed.
  compiled:
    adapter: keycloak
    url: http://127.0.0.1:8080
    realm: acme
    client_id: reports-compiled
    client_secret: example-secret
