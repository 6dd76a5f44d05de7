package manifests_test

import (
	"strings"
	"testing"
)

func TestABroadRouteTakesNothingThatANarrowOnesHandlerCouldServe(t *testing.T) {
	gateway := parse(t, head+`types: {page: {actions: [read]}}
gateway:
  routes:
    - {method: [GET, HEAD], path: "/{path...}", action: read, resource: page}
    - {method: GET, path: /, action: read, resource: page}
    - {method: GET, path: /users, action: read, resource: page}
    - {method: GET, path: "/users/{id}", action: read, resource: page}
    - {method: GET, path: /billing/, action: read, resource: page}
    - {method: GET, path: "/admin/{rest...}", action: read, resource: page}
    - {method: [GET, HEAD], path: /both, action: read, resource: page}
    - {method: GET, path: /both/, action: read, resource: page}
    - {method: GET, path: "/both/{rest...}", action: read, resource: page}
`).Gateway
	const refused, broad = "", "/{path...}"
	for request, want := range map[string]string{
		"GET /": "/", "GET /x": broad, "GET /x/": broad, "HEAD /x": broad, "GET /users/1/x": broad, "GET /admin": broad,
		"GET /users": "/users", "GET /billing/": "/billing/", "GET /admin/x/": "/admin/{rest...}",
		"GET /both": "/both", "HEAD /both": "/both", "GET /both/": "/both/",
		"GET /users/": refused, "GET /Users/": refused, "GET /Users": refused, "GET /users/1/": refused, "GET /billing": refused,
		"GET /admin/": refused, "HEAD /users": refused, "HEAD /admin/x": refused, "HEAD /admin/": refused,
	} {
		method, path, _ := strings.Cut(request, " /")
		if got, err := gateway.Match(method, strings.Split(path, "/")); got.Resource.ID != want || (err != nil) != (want == refused) {
			t.Errorf("%s: got the route %q and %v, want %q", request, got.Resource.ID, err, want)
		}
	}
}
