package kcadmin_test

import (
	"errors"
	"net/http"
	"testing"

	"github.com/writ/writ/core/internal/kcadmin"
	"github.com/writ/writ/internal/testenv"
)

func TestAThingIsAbsentOnlyWhenKeycloakNamesIt(t *testing.T) {
	t.Parallel()
	realm := testenv.NewRealm(t)
	realm.Admin(http.MethodPut, "", map[string]bool{"organizationsEnabled": false}, nil)
	admin := kcadmin.New(kcadmin.Account{URL: realm.URL, Username: testenv.KeycloakAdmin, Password: testenv.KeycloakPassword})
	in := kcadmin.At(realm.Name)
	for _, at := range []kcadmin.Path{
		kcadmin.At("no-such-realm"), in.At("users", "x"), in.At("roles", "x"), in.At("clients", "x", "user-sessions"),
		in.At("group-by-path", "x"), in.At("groups", "x"), in.At("organizations"),
	} {
		if _, err := kcadmin.Get[struct{}](t.Context(), admin, at); !errors.Is(err, kcadmin.ErrNotFound) {
			t.Errorf("got %v, want %v", err, kcadmin.ErrNotFound)
		}
	}
	if _, err := kcadmin.Get[struct{}](t.Context(), admin, in.At("no-such-route")); err == nil || errors.Is(err, kcadmin.ErrNotFound) {
		t.Errorf("a route that Keycloak lacks gave %v, want a failure", err)
	}
}
