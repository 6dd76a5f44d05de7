version: 1
issuers:
  - {url: "http://127.0.0.1:8080/realms/shop", audience: shop}
