package scimapi

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core/internal/directory"
)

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
		send := func(method, path, body string) (status int, answer struct{ ID, UserName string }) {
			w := httptest.NewRecorder()
			e.Serve(w, httptest.NewRequestWithContext(t.Context(), method, "/", strings.NewReader(body)), path)
			if err := json.Unmarshal(w.Body.Bytes(), &answer); err != nil {
				t.Fatalf("%v in %s", err, w.Body)
			}
			return w.Code, answer
		}
		_, user := send(http.MethodPost, "/Users", `{"userName":"ann","emails":[{"type":"work","value":"a@b"}]}`)
		if status, _ := send(http.MethodPatch, "/Users/"+user.ID, `{"Operations":[`+operation+`]}`); status != http.StatusOK && status != http.StatusBadRequest {
			t.Errorf("got %d", status)
		}
		if _, after := send(http.MethodGet, "/Users/"+user.ID, ""); after.UserName == "" {
			t.Error("the user is gone")
		}
	})
}
