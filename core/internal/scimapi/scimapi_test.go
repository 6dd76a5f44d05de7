package scimapi

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core/internal/directory"
)

type reply struct {
	ID, UserName string
	Active       bool
	TotalResults int
}

// openEndpoint returns a way to send requests to an empty directory.
func openEndpoint(t *testing.T) func(method, target, body string) (int, reply) {
	var all directory.Directories
	e := Endpoint{Directory: all.Open("i"), Now: time.Now, Commit: func(_ context.Context, decide func() (directory.Change, error)) error {
		change, err := decide()
		for _, entry := range change.Entries {
			if key, value, err := entry.Record(); err != nil || all.Take(key, value) != nil {
				t.Fatalf("%s cannot be stored and read", key)
			}
		}
		return err
	}}
	return func(method, target, body string) (status int, answer reply) {
		r, w := httptest.NewRequestWithContext(t.Context(), method, target, strings.NewReader(body)), httptest.NewRecorder()
		e.Serve(w, r, r.URL.Path)
		if err := json.Unmarshal(w.Body.Bytes(), &answer); err != nil {
			t.Fatalf("%v in %s", err, w.Body)
		}
		return w.Code, answer
	}
}

func FuzzAPatchIsMadeOrRefused(f *testing.F) {
	for _, seed := range []string{
		`{"op":"Replace","path":"active","value":"False"}`, `{"op":"add","value":{"name.givenName":"A","emails":"a@b"}}`,
		`{"op":"remove","path":"emails[type eq \"work\"].value"}`, `{"op":"replace","path":"emails[primary gt 1]","value":{}}`,
		`{"op":"add","path":"emails.type","value":"x"}`, `{"op":"remove","path":"emails","value":[]}`, `{"op":"add","path":"[","value":null}`,
		`{"op":"add","path":"urn:ietf:params:scim:schemas:extension:enterprise:2.0:User","value":{"manager":["m"]}}`, `7`, `{"op":"remove"}`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, operation string) {
		send := openEndpoint(t)
		_, user := send(http.MethodPost, "/Users", `{"userName":"ann","emails":[{"type":"work","value":"a@b"}]}`)
		if status, _ := send(http.MethodPatch, "/Users/"+user.ID, `{"Operations":[`+operation+`]}`); status != http.StatusOK && status != http.StatusBadRequest {
			t.Errorf("got %d, want 200 or 400", status)
		}
		if _, after := send(http.MethodGet, "/Users/"+user.ID, ""); after.UserName == "" {
			t.Error("the user is gone")
		}
	})
}

func TestAPathUnderV2IsServedAsAnyOther(t *testing.T) {
	send := openEndpoint(t)
	_, user := send(http.MethodPost, "/Users", `{"userName":"ann","active":true}`)
	const deactivate = `{"schemas":["` + patchSchema + `"],"Operations":[{"op":"replace","value":{"active":false}}]}`
	if status, _ := send(http.MethodPatch, "/v2/v2/Users/"+user.ID, deactivate); status != http.StatusNotFound {
		t.Errorf("under /v2/v2: got %d, want 404", status)
	}
	if status, after := send(http.MethodPatch, "/v2/Users/"+user.ID, deactivate); status != http.StatusOK || after.Active {
		t.Errorf("got %d, %+v; want 200 and an inactive user", status, after)
	}
}

// Each user passes either a filter or its negation, so the index and the scan agree.
func FuzzAFilterDividesTheUsersOrIsRefused(f *testing.F) {
	for _, seed := range []string{
		`userName eq "ANN"`, `externalId eq "x"`, `emails[type eq "work" and value co "@"]`, `emails.value pr or active eq false`, `meta.created gt "2020-01-01T00:00:00Z"`, `(`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, filter string) {
		send := openEndpoint(t)
		send(http.MethodPost, "/Users", `{"userName":"ann","externalId":"x","active":true,"emails":[{"type":"work","value":"a@b"}]}`)
		send(http.MethodPost, "/Users", `{"userName":"bo"}`)
		status, passing := send(http.MethodGet, "/Users?filter="+url.QueryEscape(filter), "")
		if status != http.StatusOK && status != http.StatusBadRequest {
			t.Fatalf("got %d, want 200 or 400", status)
		}
		negated, failing := send(http.MethodGet, "/Users?filter="+url.QueryEscape("not ("+filter+")"), "")
		if status == http.StatusOK && negated == http.StatusOK && passing.TotalResults+failing.TotalResults != 2 {
			t.Errorf("%d users pass it, and %d its negation", passing.TotalResults, failing.TotalResults)
		}
	})
}
