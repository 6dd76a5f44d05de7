package keycloak

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
)

// Errors that an *Error may wrap. The first two are given only when Keycloak itself says so, and never for a proxy's status.
var (
	ErrNotFound  = errors.New("not found")
	ErrExists    = errors.New("already exists")
	ErrMalformed = errors.New("the answer is malformed")
)

// Error is a request that failed. It holds no token and no secret. Its message is
// for the admin account in writ.yaml, so the adapter writes its own from the fields.
type Error struct {
	// SignIn is set when the account could not sign in.
	SignIn bool
	// Status is 0 unless the answer had an error status.
	Status int
	// Code and Description are Keycloak's, or those of a proxy that answers in the same form.
	Code, Description string
	// Cause may be nil when there is a Status.
	Cause error

	config           *Config
	request, message string
}

func (e *Error) Unwrap() error {
	if e.SignIn && e.Status != 0 {
		return nil // the answer is not about the thing that was asked for
	}
	return e.Cause
}

func (e *Error) Error() string {
	const checkURL = "check admin.url in writ.yaml, and that no proxy hides /admin"
	request, problem := e.request, fmt.Sprint(e.Cause)
	if e.SignIn {
		request = "sign in to realm " + e.config.Realm
	}
	switch {
	case e.SignIn && e.Status != 0: // the answer could repeat the password
		problem = fmt.Sprintf("status %d; check admin in writ.yaml", e.Status)
	case errors.Is(e.Cause, ErrMalformed):
		problem += "; " + checkURL
	case e.Cause != nil:
	case e.Status == http.StatusNotFound:
		problem = fmt.Sprintf("status %d %.200q is not an answer of Keycloak's admin API; %s", e.Status, e.message, checkURL)
	case e.Status == http.StatusUnauthorized, e.Status == http.StatusForbidden:
		problem = "refused; check the roles of the admin account in writ.yaml"
	default:
		problem = fmt.Sprintf("status %d %.200s", e.Status, e.message)
	}
	return fmt.Sprintf("keycloak at %s: %s: %s", e.config.URL, request, problem)
}

// AccessDenied is the Code of a permission that is denied.
const AccessDenied = "access_denied"

// blamesToken reports whether a new token might succeed. An old one lacks the
// roles that were granted since, such as those for a new realm.
func (e *Error) blamesToken(old bool) bool {
	rejected := e.Status == http.StatusUnauthorized || e.Code == "invalid_grant" || e.Code == "invalid_bearer_token" || e.Code == "unauthorized_client"
	return rejected || old && e.Status == http.StatusForbidden && e.Code != AccessDenied
}

// notFound matches how Keycloak says that a thing does not exist. A proxy's 404,
// and Keycloak's own for a route that it lacks, name no thing. Keycloak spells
// "Sesssion" with a third s.
var notFound = regexp.MustCompile(`(?i)^((realm|user|role|client|organization|sesss?ion) not found|could not find (role|client|group)\b.*` +
	`|group path does not exist|organizations not enabled for this realm)\.?$`)

// An errorBody is the body of one of Keycloak's errors.
type errorBody struct {
	Error, ErrorMessage string
	Description         string `json:"error_description"`
	// Field is the attribute that a user's profile was refused for. Errors is there when there are several.
	Field  string
	Errors []errorBody
}

func (b errorBody) String() string {
	if len(b.Errors) > 0 {
		return fmt.Sprint(b.Errors)
	}
	return strings.TrimPrefix(b.Field+": "+cmp.Or(b.ErrorMessage, b.Error), ": ")
}

// statusError reads an answer that has an error status, and masks the secrets in it.
func statusError(status int, text []byte, secrets ...string) *Error {
	var body errorBody
	if json.Unmarshal(text, &body) != nil {
		body = errorBody{}
	}
	mask := func(text string) string {
		for _, secret := range secrets {
			// Masking a few letters would only mangle the words that hold them.
			if len(secret) >= 8 {
				text = strings.ReplaceAll(text, secret, "[secret]")
			}
		}
		return text
	}
	e := &Error{Status: status, Code: mask(body.Error), Description: mask(body.Description), message: mask(body.String())}
	switch {
	case status == http.StatusNotFound && notFound.MatchString(body.String()):
		e.Cause = ErrNotFound
	case status == http.StatusConflict && body.ErrorMessage != "":
		e.Cause = fmt.Errorf("%w: %.200s", ErrExists, e.message)
	}
	return e
}
