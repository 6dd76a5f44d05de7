package client_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/writ/writ/core/client"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
)

const projectRoles = `
types:
  project: {relations: {developer: "[user]", reader: "[user]"}}
  team: {relations: {developer: "[user]"}}
project_roles:
  project: {roles: [developer, reader]}
  team: {roles: [developer]}
data:
  relationships:
    - {resource: "project:a", relation: developer, subject: "user:ann"}
    - {resource: "project:a", relation: reader, subject: "user:bo"}
    - {resource: "team:a", relation: developer, subject: "user:cy"}
`

func TestRequireProjectRoleAdmitsOnlyThatRoleOnThatProject(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, projectRoles, gatetest.Listing("", issuer)))
	for _, c := range []struct {
		name, projectType, role, project, token string
		status                                  int
		admitted                                string
	}{
		{"the holder", "", "developer", "a", issuer.Token("ann"), 200, "ann"},
		{"another project", "", "developer", "b", issuer.Token("ann"), 403, ""},
		{"another role", "", "developer", "a", issuer.Token("bo"), 403, ""},
		{"a global role of the same name", "", "developer", "a", issuer.Token("bo", issuertest.Roles("developer")), 403, ""},
		{"the role on another type", "", "developer", "a", issuer.Token("cy"), 403, ""},
		{"a role that the manifest lacks", "", "owner", "a", issuer.Token("ann"), 403, ""},
		{"the holder, with ProjectType", "team", "developer", "a", issuer.Token("cy"), 200, "cy"},
		{"the default type, with ProjectType", "team", "developer", "a", issuer.Token("ann"), 403, ""},
		{"no token", "", "developer", "a", "", 401, ""},
		{"a bad token", "", "developer", "a", "ann", 401, ""},
	} {
		var admitted string
		guard := client.Guard{Checker: hub, System: "app", ProjectType: c.projectType}
		mux := http.NewServeMux()
		mux.Handle("/projects/{id}", guard.RequireProjectRole(c.role, client.PathValue("id"))(
			http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { admitted = client.Decision(r.Context()).Subject.ID })))

		r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/projects/"+c.project, nil)
		if c.token != "" {
			r.Header.Set("Authorization", "Bearer "+c.token)
		}
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, r)
		if w.Code != c.status || admitted != c.admitted {
			t.Errorf("%s: got status %d and admitted %q, want %d and %q", c.name, w.Code, admitted, c.status, c.admitted)
		}
	}
}
