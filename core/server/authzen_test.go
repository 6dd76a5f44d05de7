package server_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

// Parts of requests about the certification fixture.
const (
	alice   = `"subject":{"type":"user","id":"alice"}`
	bob     = `"subject":{"type":"user","id":"bob"}`
	users   = `"subject":{"type":"user"}`
	read    = `"action":{"name":"read"}`
	write   = `"action":{"name":"write"}`
	record1 = `"resource":{"type":"record","id":"record-1"}`
	record2 = `"resource":{"type":"record","id":"record-2"}`
	records = `"resource":{"type":"record"}`

	yes = `{"decision":true}`
	no  = `{"decision":false}`
)

func object(members ...string) string { return "{" + strings.Join(members, ",") + "}" }

func evaluations(items ...string) string { return `"evaluations":[` + strings.Join(items, ",") + "]" }

func semantic(name string) string { return `"options":{"evaluations_semantic":"` + name + `"}` }

func TestAuthZENRules(t *testing.T) {
	const badRequest = "400"
	alternating := evaluations(object(record1), object(record2), object(record1))
	for _, backend := range []string{"native", "cedar", "openfga"} {
		s := exampleSite(t, "authzen-certification", backend)
		for _, c := range []struct{ rule, path, body, want string }{
			{"an allow", "evaluation", object(alice, read, record1), yes},
			{"a deny is 200", "evaluation", object(bob, write, record1), no},
			{"an unknown type denies", "evaluation", object(alice, read, `"resource":{"type":"x","id":"1"}`), no},
			{"properties override", "evaluation", object(alice, write, `"resource":{"type":"record","id":"record-1","properties":{"status":"archived"}}`), no},
			{"action properties", "evaluation", object(alice, `"action":{"name":"delete","properties":{"soft":true}}`, record1), yes},
			{"unknown members are ignored", "evaluation", object(`"x":1`, record1, read, `"subject":{"id":"alice","y":[],"type":"user"}`), yes},
			{"any JSON is a property", "evaluation", object(alice, read, record1, `"context":{"time":"2025-06-27T18:03-07:00","n":null,"f":[0.5]}`), yes},
			{"a missing member", "evaluation", object(alice, read), badRequest},
			{"a missing id", "evaluation", object(users, read, record1), badRequest},
			{"a wrong type", "evaluation", object(alice, `"action":"read"`, record1), badRequest},
			{"a repeated key", "evaluation", object(bob, alice, read, record1), badRequest},
			{"bad JSON", "evaluation", "{", badRequest},
			{"an empty body", "evaluation", "", badRequest},
			{"a top-level array", "evaluation", "[]", badRequest},

			{"defaults", "evaluations", object(alice, write, record1, evaluations("{}", object(record2), object(bob, record2))), object(evaluations(yes, no, yes))},
			{"an item replaces the whole default", "evaluations",
				object(alice, write, `"resource":{"type":"record","id":"record-1","properties":{"status":"archived"}}`, evaluations("{}", object(record1))),
				object(evaluations(no, yes))},
			{"but inherits a missing type", "evaluations", object(alice, read, records, evaluations(`{"resource":{"id":"record-1"}}`)), object(evaluations(yes))},
			{"no items is the single form", "evaluations", object(alice, read, record1), yes},
			{"so is an empty list", "evaluations", object(alice, read, record1, evaluations()), yes},
			{"which needs its members", "evaluations", object(alice, evaluations()), badRequest},
			{"an incomplete item fails alone", "evaluations", object(alice, read, evaluations("{}")),
				object(evaluations(`{"decision":false,"context":{"error":{"status":400,"message":"resource.type is required"}}}`))},
			{"execute_all", "evaluations", object(alice, write, semantic("execute_all"), alternating), object(evaluations(yes, no, yes))},
			{"deny_on_first_deny", "evaluations", object(alice, write, semantic("deny_on_first_deny"), alternating), object(evaluations(yes, no))},
			{"permit_on_first_permit", "evaluations", object(bob, write, semantic("permit_on_first_permit"), alternating), object(evaluations(no, yes))},
			{"an unknown semantic", "evaluations", object(alice, write, semantic("all"), alternating), badRequest},
			{"items that are no list", "evaluations", object(alice, read, record1, `"evaluations":{}`), badRequest},
			{"a key in another case", "evaluations", object(alice, read, record1, `"Evaluations":[{}]`), badRequest},
			{"a null body", "evaluations", "null", badRequest},

			{"subjects", "search/subject", object(users, read, record1), `{"results":[{"type":"user","id":"alice"},{"type":"user","id":"bob"}]}`},
			{"the searched id is ignored", "search/subject", object(alice, write, record2), `{"results":[{"type":"user","id":"bob"}]}`},
			{"resources", "search/resource", object(bob, write, record1), `{"results":[{"type":"record","id":"record-2"}]}`},
			{"actions, with a stray one", "search/action", object(alice, `"action":7`, record1), `{"results":[{"name":"read"},{"name":"write"}]}`},
			{"an unknown type", "search/resource", object(alice, read, `"resource":{"type":"x"}`), `{"results":[]}`},
			{"an unknown subject type", "search/subject", object(`"subject":{"type":"x"}`, read, record1), `{"results":[]}`},
			{"an unknown id", "search/action", object(`"subject":{"type":"user","id":"x"}`, record1), `{"results":[]}`},
			{"an input needs its id", "search/resource", object(users, read, records), badRequest},
			{"so does the resource", "search/subject", object(users, read, records), badRequest},
			{"a search needs its action", "search/subject", object(users, record1), badRequest},
			{"the last page says so, first", "search/resource", object(bob, write, records, `"page":{"limit":1}`),
				`{"page":{"next_token":"","count":1},"results":[{"type":"record","id":"record-2"}]}`},
			{"a negative limit", "search/subject", object(users, read, record1, `"page":{"limit":-1}`), badRequest},
			{"a made-up token", "search/subject", object(users, read, record1, `"page":{"token":"x"}`), badRequest},
		} {
			r := s.post("/access/v1/"+c.path, c.body, "X-Request-Id", c.rule)
			got := r.body
			if r.status != http.StatusOK {
				got = fmt.Sprint(r.status)
			}
			if got != c.want || r.header.Get("X-Request-Id") != c.rule || r.header.Get("Content-Type") != "application/json" {
				t.Errorf("%s, %s: got %+v, want %s", backend, c.rule, r, c.want)
			}
		}
	}
}

func TestAuthZENTransport(t *testing.T) {
	s, body := exampleSite(t, "authzen-certification", "native"), object(alice, read, record1)
	for _, c := range []struct {
		method, contentType string
		status              int
	}{{"POST", "application/json; charset=utf-8", 200}, {"POST", "text/plain", 400}, {"POST", "", 400}, {"GET", "application/json", 405}, {"PUT", "application/json", 405}} {
		if r := s.send(c.method, "/access/v1/evaluation", body, "Content-Type", c.contentType, "X-Request-Id", "7"); r.status != c.status || r.header.Get("X-Request-Id") != "7" {
			t.Errorf("%+v: got %+v, want the status %d and X-Request-Id echoed", c, r, c.status)
		}
	}
	if r := s.post("/access/v1/evaluation", body, "Authorization", "Bearer wrong"); r.status != http.StatusUnauthorized || r.header.Get("WWW-Authenticate") == "" {
		t.Errorf("a wrong key: got %+v, want 401 with WWW-Authenticate", r)
	}
	var answer struct {
		Context struct{ Envelope json.RawMessage }
	}
	r := s.post("/access/v1/evaluation", body, "X-Writ-Envelope", "true")
	if err := json.Unmarshal([]byte(r.body), &answer); err != nil || testenv.Envelope(t, answer.Context.Envelope).ID != r.header.Get("X-Writ-Decision-Id") {
		t.Errorf("the envelope, when asked for: got %+v, want the envelope that X-Writ-Decision-Id names", r)
	}
}

func TestAPageTokenKeepsItsLimitAndItsSearch(t *testing.T) {
	s := exampleSite(t, "authzen-certification", "native")
	var first struct {
		Page struct {
			NextToken string `json:"next_token"`
		}
	}
	r := s.post("/access/v1/search/subject", object(users, read, record1, `"page":{"limit":1}`))
	if err := json.Unmarshal([]byte(r.body), &first); err != nil || first.Page.NextToken == "" || !strings.HasSuffix(r.body, `[{"type":"user","id":"alice"}]}`) {
		t.Fatalf("got %+v, want a page of alice, with a next token", r)
	}
	next := `"page":{"token":"` + first.Page.NextToken + `"}`
	if r := s.post("/access/v1/search/subject", object(record1, next, read, users)); r.body != `{"page":{"next_token":"","count":1},"results":[{"type":"user","id":"bob"}]}` {
		t.Errorf("page two: got %+v, want a last page of bob", r)
	}
	for _, changed := range []string{object(users, write, record1, next), object(users, read, record1, strings.Replace(next, "{", `{"limit":5,`, 1))} {
		if r := s.post("/access/v1/search/subject", changed); r.status != http.StatusBadRequest {
			t.Errorf("%s: got %+v, want 400", changed, r)
		}
	}
}

func TestDiscoveryNamesEndpointsThatAnswer(t *testing.T) {
	s := exampleSite(t, "authzen-certification", "native")
	for _, tenant := range []string{"", "/systems/certification"} {
		var metadata map[string]string
		r := s.send(http.MethodGet, "/.well-known/authzen-configuration"+tenant, "", "X-Forwarded-Proto", "https")
		secure := strings.Replace(s.url, "http:", "https:", 1)
		if err := json.Unmarshal([]byte(r.body), &metadata); err != nil || metadata["policy_decision_point"] != secure+tenant || len(metadata) != 6 {
			t.Fatalf("got %+v, want 6 members, with %s as the decision point", r, secure+tenant)
		}
		delete(metadata, "policy_decision_point")
		for key, endpoint := range metadata {
			if r := s.post(strings.TrimPrefix(endpoint, secure), object(alice, read, record1)); r.status != http.StatusOK || r.body == no {
				t.Errorf("%s: got %+v, want 200 and no deny", key, r)
			}
		}
	}
	if r := s.post("/systems/other/access/v1/evaluation", object(alice, read, record1)); r.body != no {
		t.Errorf("another system's path: got %+v, want %s", r, no)
	}
}

func readSuite[T any](t *testing.T, name string) (cases T) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testenv.Suite(t, "authzen"), name+".json"))
	if err == nil {
		err = json.Unmarshal(text, &cases)
	}
	if err != nil {
		t.Fatal(err)
	}
	return cases
}

// useSearchData replaces the example's own people and records with the suite's.
func useSearchData(s site) {
	system := s.hub.Systems()[0]
	change := system.Data.Diff(nil)
	entities := func(typ, file string) (all []manifests.Entity) {
		for _, row := range readSuite[[]map[string]any](s.t, file) {
			e := manifests.Entity{Ref: envelope.Ref{Type: typ, ID: fmt.Sprint(row["id"])}}
			delete(row, "id")
			for name, value := range row {
				e.Attributes = e.Attributes.With(name, manifests.String(fmt.Sprint(value)))
			}
			all = append(all, e)
		}
		return all
	}
	change.Write = manifests.Data{Subjects: entities("user", "search-users"), Resources: entities("record", "search-records")}
	if _, err := s.hub.Write(s.t.Context(), system.Manifest.Name, change); err != nil {
		s.t.Fatal(err)
	}
}

func TestTheInteropSuitesPassOnEveryEmbeddedEngine(t *testing.T) {
	type suite map[string][]struct {
		Request  json.RawMessage
		Expected any
	}
	for _, backend := range []string{"native", "cedar", "openfga"} {
		ran := 0
		for file, example := range map[string]string{"todo": "todo", "gateway": "gateway", "search-subject": "search", "search-resource": "search", "search-action": "search"} {
			if _, err := os.Stat(filepath.Join(testenv.Suite(t, "authzen"), file+".json")); err != nil && example == "search" {
				continue // a sample of the suite need not have every kind of search
			}
			s := exampleSite(t, "authzen-"+example, backend)
			if example == "search" {
				useSearchData(s)
			}
			for kind, cases := range readSuite[suite](t, file) {
				for _, c := range cases {
					path, want := kind, any(map[string]any{map[string]string{"evaluation": "decision", "evaluations": "evaluations"}[kind]: c.Expected})
					if example == "search" {
						path, want = strings.Replace(file, "-", "/", 1), c.Expected
					}
					var got any
					r := s.post("/access/v1/"+path, string(c.Request))
					ran++
					if json.Unmarshal([]byte(r.body), &got) != nil || !reflect.DeepEqual(got, want) {
						t.Errorf("%s on %s: %s gave %s, want %v", file, backend, c.Request, r.body, want)
					}
				}
			}
		}
		t.Logf("%s: %d cases", backend, ran)
		if ran == 0 {
			t.Error("the suite has no cases")
		}
	}
}
