# As it stands, revocations hold at the hub and nothing else is contacted. To have
# them carried further, put in your own Keycloak and Redis, and uncomment the two lines.
version: 1
issuers:
  - url: https://keycloak.example/realms/platform
    audience: archive
    # admin: {realm: platform, client_id: writ, client_secret: change-me}
revocation:
  # redis: {url: "rediss://redis.example:6379"}
  entitlements:
    exports: [exporter]
