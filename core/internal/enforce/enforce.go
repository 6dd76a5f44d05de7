// Package enforce builds the answer that a gateway or the middleware gives to an
// end user. It has few imports, since the client imports it.
package enforce

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/writ/writ/envelope"
)

// DecisionHeader carries a decision's id.
const DecisionHeader = "X-Writ-Decision-Id"

// EndUserHeader carries the mark of WithEndUser from the client to the hub. It can only restrict.
const EndUserHeader = "X-Writ-End-User"

type endUserKey struct{}

// WithEndUser marks the checks of a context as made with a token just as an end
// user sent it, so that nobody has looked at any proof that goes with it.
func WithEndUser(ctx context.Context) context.Context {
	return context.WithValue(ctx, endUserKey{}, true)
}

// FromEndUser reports whether a context has that mark.
func FromEndUser(ctx context.Context) bool { return ctx.Value(endUserKey{}) != nil }

// Bearer returns a request's access token, or "" unless there is exactly one.
// It takes the DPoP scheme too, since the hub refuses a bound token whose proof nobody checks.
func Bearer(h http.Header) string {
	values := h.Values("Authorization")
	if len(values) != 1 {
		return ""
	}
	scheme, token, _ := strings.Cut(values[0], " ")
	token = strings.TrimSpace(token)
	if !strings.EqualFold(scheme, "Bearer") && !strings.EqualFold(scheme, "DPoP") || strings.ContainsAny(token, " ,") {
		return ""
	}
	return token
}

// Denial is the answer to an end user who is turned away.
type Denial struct {
	Status int
	Header http.Header
	Body   string
}

// Deny tells the user only whether to sign in, and the decision's id. A failure
// reads like any other deny, since an engine may fail on just the resources that
// do not exist.
func Deny(e *envelope.DecisionEnvelope) Denial {
	d := Denial{Status: http.StatusForbidden, Header: http.Header{
		"Content-Type": {"application/json"}, "Cache-Control": {"no-store"}, DecisionHeader: {e.ID},
	}}
	if e.Unauthenticated() {
		d.Status = http.StatusUnauthorized
		d.Header.Set("WWW-Authenticate", "Bearer")
	}
	d.Body = fmt.Sprintf(`{"error":%q,"decision_id":%q}`+"\n", strings.ToLower(http.StatusText(d.Status)), e.ID)
	return d
}

// Write sends the denial.
func (d Denial) Write(w http.ResponseWriter) {
	for name, values := range d.Header {
		w.Header()[name] = values
	}
	w.WriteHeader(d.Status)
	_, _ = w.Write([]byte(d.Body))
}
