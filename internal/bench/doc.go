// Package bench measures Writ beside OPA, Cerbos, OpenFGA and Keycloak, on
// loopback, with wrk. Run it with "make bench", which installs the peers.
// docs/operate/performance.md has the method and the figures.
package bench
