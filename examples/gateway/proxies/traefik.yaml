# Traefik's dynamic configuration.
http:
  routers:
    shop: {rule: "PathPrefix(`/`)", service: app, middlewares: [writ]}
  middlewares:
    writ:
      forwardAuth:
        address: http://127.0.0.1:8181/v1/gateway/shop
        trustForwardHeader: false
        authResponseHeaders: [X-Writ-Subject, X-Writ-Decision-Id]
  services:
    app:
      loadBalancer: {servers: [{url: "http://127.0.0.1:9000"}]}
