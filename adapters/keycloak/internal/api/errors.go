package api

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/internal/keycloak"
)

// failure turns an error of the Keycloak client into one that wraps an adapters.Failure.
// It returns any other as it is. doing reads on from "could not".
func failure(doing string, err error) error {
	e, ok := errors.AsType[*keycloak.Error](err)
	if !ok {
		return err
	}
	if e.SignIn {
		doing = "sign in"
	}
	switch refused := (&Refusal{Status: e.Status, Code: e.Code, Description: e.Description, doing: doing}); {
	case e.Status != 0 && e.SignIn:
		return withSettingsHint(refused)
	case e.Status != 0:
		return refused
	case errors.Is(e, keycloak.ErrMalformed):
		return fmt.Errorf("%w: could not %s: %w", adapters.PartialResult, doing, e.Cause)
	}
	return fmt.Errorf("%w: could not %s: %w", adapters.Unavailable, doing, e.Cause)
}

// withSettingsHint names the settings to check, for a request that carried the client's secret.
func withSettingsHint(err error) error {
	switch Status(err) {
	case http.StatusUnauthorized:
		return fmt.Errorf("%w; check client_id and client_secret, and that the client has a service account", err)
	case http.StatusNotFound:
		return fmt.Errorf("%w; check url and realm", err)
	}
	return err
}

// A Refusal is an answer with an error status. It wraps adapters.Unavailable.
type Refusal struct {
	Status int
	// Code is Keycloak's name for the error, or a proxy's that answers in the same form.
	Code        string
	Description string

	doing string
}

func (r *Refusal) Unwrap() error { return adapters.Unavailable }

func (r *Refusal) Error() string {
	said := strings.TrimSpace(fmt.Sprintf("%d %.80s %.200s", r.Status, cmp.Or(r.Code, http.StatusText(r.Status)), r.Description))
	return fmt.Sprintf("%s: could not %s: Keycloak answered %s", adapters.Unavailable, r.doing, said)
}

// refusal returns the Refusal in err, or an empty one.
func refusal(err error) Refusal {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return *r
	}
	return Refusal{}
}

// Status returns the status with which Keycloak refused a request, or 0.
func Status(err error) int { return refusal(err).Status }

// Forbidden reports whether Keycloak itself, and not a proxy, denies the account a part of the admin API.
func Forbidden(err error) bool {
	r := refusal(err)
	return r.Status == http.StatusForbidden && r.Code == forbidden
}

const forbidden = "HTTP 403 Forbidden"

// Rejected reports whether Keycloak itself, and not a proxy, will not take one resource.
func Rejected(err error) bool {
	r := refusal(err)
	return (r.Status == http.StatusConflict || r.Status == http.StatusBadRequest) && r.Code != "" && r.Description != ""
}

// ignoreNotFound is for a deletion that is then read back.
func ignoreNotFound(err error) error {
	if e, ok := errors.AsType[*keycloak.Error](err); ok && e.Status == http.StatusNotFound {
		return nil
	}
	return err
}

func notDone(doing string) error {
	return fmt.Errorf("%w: could not %s: Keycloak does not show the change, so a proxy may have answered in its place", adapters.PartialResult, doing)
}
