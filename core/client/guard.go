package client

import (
	"cmp"
	"context"
	"net/http"

	"github.com/writ/writ/core/internal/enforce"
	"github.com/writ/writ/envelope"
)

// Guard makes net/http middleware. The subject is the holder of the request's
// bearer token, which the hub verifies. With no token or a bad one the answer is
// 401, and on any other deny 403. The user is told only the decision's id.
type Guard struct {
	Checker Checker
	// System is the manifest's system.
	System string
	// SubjectType is "user" unless set.
	SubjectType string
	// ProjectType is the resource type that has the project roles. It is "project" unless set.
	ProjectType string
	// Context, if set, gives each check its context.
	Context func(*http.Request) map[string]any
	// OnDeny, if set, is told of each deny, for the service's own log.
	OnDeny func(*http.Request, envelope.DecisionEnvelope)
}

// Middleware wraps a handler.
type Middleware = func(http.Handler) http.Handler

// PathValue returns a function that reads an id from a wildcard of the route's pattern.
func PathValue(name string) func(*http.Request) string {
	return func(r *http.Request) string { return r.PathValue(name) }
}

// Require lets a request through if its subject may perform the action on the resource.
func (g Guard) Require(action, resourceType string, id func(*http.Request) string) Middleware {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			e := g.decide(r, action, envelope.Resource{Type: resourceType, ID: id(r)})
			if !e.Allowed() {
				if g.OnDeny != nil {
					g.OnDeny(r, e)
				}
				enforce.Deny(&e).Write(w)
				return
			}
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), decisionKey{}, e)))
		})
	}
}

// RequireRole lets a request through if its subject has a role, which the
// manifest must list under global_roles.
func (g Guard) RequireRole(role string) Middleware {
	return g.Require(envelope.RoleAction(role), envelope.RolesType, func(*http.Request) string { return cmp.Or(g.System, "system") })
}

// RequireProjectRole lets a request through if its subject has a role on the
// project, which the manifest must list among its project roles.
func (g Guard) RequireProjectRole(role string, project func(*http.Request) string) Middleware {
	return g.Require(envelope.RoleAction(role), cmp.Or(g.ProjectType, "project"), project)
}

func (g Guard) decide(r *http.Request, action string, resource envelope.Resource) envelope.DecisionEnvelope {
	request := envelope.Request{
		System: g.System, Subject: envelope.Subject{Type: cmp.Or(g.SubjectType, "user"), Token: enforce.Bearer(r.Header)},
		Action: envelope.Action{Name: action}, Resource: resource,
	}
	if request.Subject.Token == "" {
		return localDeny(&request, envelope.ReasonTokenRequired, "the request has no access token")
	}
	if g.Context != nil {
		request.Context = g.Context(r)
	}
	return g.Checker.Check(enforce.WithEndUser(r.Context()), request)
}

type decisionKey struct{}

// Decision returns the allow that let a request through, whose Subject is the
// verified user. Outside a guarded handler it is the zero envelope, which denies.
func Decision(ctx context.Context) envelope.DecisionEnvelope {
	e, _ := ctx.Value(decisionKey{}).(envelope.DecisionEnvelope)
	return e
}
