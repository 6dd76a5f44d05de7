package server_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

const jsonManifest = `
project_roles: {page: {roles: [reader], assign: [{roles: [reader], by: [reader]}]}}
types: {page: {relations: {reader: "[user]"}, actions: {read: {allow: [reader]}}}}
policies: {reader: {rebac: reader}}
data: {relationships: [{subject: "user:ann", relation: reader, resource: "page:1"}]}
`

// A jsonRoute is a route that takes JSON, with a body that it accepts.
type jsonRoute struct{ line, body string }

// A jsonSite has every route that takes JSON, and no socket but its issuer's.
type jsonSite struct {
	handler http.Handler
	routes  []jsonRoute
}

func openJSONSite(t testing.TB) jsonSite {
	issuer := gatetest.Issuer(t)
	o := gatetest.Options(t, jsonManifest, gatetest.Listing("", issuer), "log: {timeout: 1m}")
	o.State = t.TempDir()
	handler, err := server.New(gatetest.Open(t, o).Hub, server.Options{AdminKey: "root"})
	if err != nil {
		t.Fatal(err)
	}
	s := jsonSite{handler: handler}
	create := func(line, body string) string {
		var made struct{ ID string }
		if w := s.send(t, line, body); json.Unmarshal(w.Body.Bytes(), &made) != nil || made.ID == "" {
			t.Fatalf("%s: got %s, want JSON with an id", line, w.Body)
		}
		return made.ID
	}
	const (
		ann, page, read = `"subject":{"type":"user","id":"ann"}`, `"resource":{"type":"page","id":"1"}`, `"action":{"name":"read"}`
		request         = `{"system":"app",` + ann + `,` + read + `,` + page + `}`
		user            = `"userName":"cy","name":{"givenName":"Cy"},"emails":[{"value":"cy@example.org"}],"active":true`
	)
	key, scimUser := create("POST /v1/keys", `{"name":"old","scope":"check"}`), "/scim/v2/Users/"+create("POST /scim/v2/Users", `{`+user+`}`)
	s.routes = []jsonRoute{
		{"POST /v1/check", request},
		{"POST /v1/check/batch", `{"requests":[` + request + `]}`},
		{"POST /access/v1/evaluation", request},
		{"POST /access/v1/evaluations", `{` + ann + `,"options":{"evaluations_semantic":"execute_all"},"evaluations":[{` + read + `,` + page + `}]}`},
		{"POST /access/v1/search/subject", `{"subject":{"type":"user"},` + read + `,` + page + `,"page":{"limit":5}}`},
		{"POST /access/v1/search/resource", `{` + ann + `,` + read + `,"resource":{"type":"page"}}`},
		{"POST /access/v1/search/action", `{` + ann + `,` + page + `}`},
		{"PUT /v1/systems/other?dry_run", `{"version":1,"system":"other"}`},
		{"POST /v1/systems/app/data?dry_run", `{"write":{"relationships":[{` + ann + `,"relation":"reader","resource":"page:2"}]},"delete":{"subjects":[{"type":"user","id":"bo"}]}}`},
		{"POST /v1/systems/app/roles?dry_run", `{"token":"` + issuer.Token("ann", issuertest.Lifetime(time.Now(), 1000*time.Hour)) + `","assign":[{` + ann + `,"role":"reader","resource":"page:1"}]}`},
		{"POST /v1/systems/app/rollback?dry_run", `{"revision":1,"data":true}`},
		{"POST /v1/revocations", `{"issuer":"` + issuer.URL + `","subject":"zed","suspend":true}`},
		{"POST /v1/keys", `{"name":"new","scope":"check","system":"app"}`},
		{"POST /v1/keys/" + key + "/rotate", `{"overlap":"1h"}`},
		{"POST /scim/v2/Groups", `{"displayName":"Eng","members":[{"value":"someone"}]}`},
		{"PUT " + scimUser, `{` + user + `}`},
		{"PATCH " + scimUser, `{"Operations":[{"op":"replace","path":"title","value":"Dr"},{"op":"add","value":{"active":true}}]}`},
		{"POST /scim/v2/Users/.search", `{"schemas":["urn:ietf:params:scim:api:messages:2.0:SearchRequest"],"filter":"userName pr"}`},
	}
	return s
}

func (s jsonSite) send(t testing.TB, line, body string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(line, " ")
	r, w := httptest.NewRequestWithContext(t.Context(), method, path, strings.NewReader(body)), httptest.NewRecorder()
	r.Header = http.Header{"Authorization": {"Bearer root"}, "Content-Type": {"application/json"}, "X-Writ-Envelope": {"true"}}
	s.handler.ServeHTTP(w, r)
	return w
}

// readings returns a body written in every way that two readers could take differently, one fault at a time.
func readings(body string) (all []string) {
	dec := jsontext.NewDecoder(strings.NewReader(body))
	for {
		tok, err := dec.ReadToken()
		if err != nil {
			return all
		}
		if tok.Kind() != '"' {
			continue
		}
		text, end := tok.String(), int(dec.InputOffset())
		for _, broken := range []string{"\xff", "\xc0\xaf", "\xed\xa0\x80", `\ud800`, `\udc00\ud800`} {
			all = append(all, body[:end-1]+broken+body[end-1:])
		}
		if body[end] != ':' {
			continue
		}
		value, _ := jsontext.NewDecoder(strings.NewReader(body[end+1:])).ReadValue()
		start, after := end-len(text)-len(`""`), end+1+len(value)
		twins := []string{text, fmt.Sprintf(`\u%04x%s`, text[0], text[1:]), strings.ToUpper(text), strings.NewReplacer("s", "ſ", "k", "\u212a").Replace(text)}
		for _, twin := range slices.Compact(twins) {
			for _, member := range []string{`"` + twin + `":` + string(value), `"` + twin + `":null`} {
				all = append(all, body[:start]+member+","+body[start:], body[:after]+","+member+body[after:])
			}
		}
	}
}

func TestNoRouteTakesJSONThatCanBeReadTwoWays(t *testing.T) {
	s := openJSONSite(t)
	refused := func(w *httptest.ResponseRecorder) bool {
		return w.Code == http.StatusBadRequest || w.Code == http.StatusOK && strings.Contains(w.Body.String(), `"reason":"invalid_request"`)
	}
	for _, route := range s.routes {
		for _, body := range readings(route.body) {
			if w := s.send(t, route.line, body); !refused(w) {
				t.Errorf("%s %+q: got %d %.200s, want it refused", route.line, body, w.Code, w.Body)
				break
			}
		}
		if w := s.send(t, route.line, route.body); w.Code > http.StatusCreated || refused(w) {
			t.Errorf("%s %s: got %d %s, want it accepted", route.line, route.body, w.Code, w.Body)
		}
	}
}

// A looseRequest is what a layer that uses encoding/json makes of a request.
type looseRequest struct {
	Subject, Resource *envelope.Ref
	Action            json.RawMessage
}

// asked returns the requests that such a layer finds in a body.
func asked(line string, body []byte) ([]looseRequest, error) {
	var one looseRequest
	var batch struct{ Requests []json.RawMessage }
	var boxcar struct{ Evaluations []json.RawMessage }
	var err error
	switch {
	case strings.HasSuffix(line, "/batch"):
		err = json.Unmarshal(body, &batch)
	case strings.HasSuffix(line, "/evaluations"):
		err = json.Unmarshal(body, &boxcar)
	}
	if err == nil && batch.Requests == nil {
		err = json.Unmarshal(body, &one)
	}
	items := slices.Concat(batch.Requests, boxcar.Evaluations)
	if len(items) == 0 {
		return []looseRequest{one}, err
	}
	all := make([]looseRequest, len(items))
	for i, item := range items {
		r := &all[i]
		_ = json.Unmarshal(item, r) // a malformed item must not be allowed, which the caller checks
		if r.Subject == nil {
			r.Subject = one.Subject
		}
		if r.Resource == nil {
			r.Resource = one.Resource
		}
		if r.Action == nil || string(r.Action) == "null" {
			r.Action = one.Action
		}
	}
	return all, err
}

// decided returns the envelopes in an answer.
func decided(t *testing.T, answer []byte) (all []envelope.DecisionEnvelope) {
	type evaluation struct {
		Context struct{ Envelope json.RawMessage }
	}
	var a struct {
		evaluation
		Effect      string
		Decisions   []json.RawMessage
		Evaluations []evaluation
	}
	if err := json.Unmarshal(answer, &a); err != nil {
		t.Fatal(err)
	}
	if a.Effect != "" {
		a.Decisions = append(a.Decisions, answer)
	}
	for _, e := range append(a.Evaluations, a.evaluation) {
		if e.Context.Envelope != nil {
			a.Decisions = append(a.Decisions, e.Context.Envelope)
		}
	}
	for _, text := range a.Decisions {
		all = append(all, testenv.Envelope(t, text))
	}
	return all
}

// withOddValues returns a body with each member's value replaced in turn, which a change of a few bytes seldom does.
func withOddValues(body string) (all []string) {
	for _, key := range regexp.MustCompile(`"\w+":`).FindAllStringIndex(body, -1) {
		value, _ := jsontext.NewDecoder(strings.NewReader(body[key[1]:])).ReadValue()
		for _, odd := range []string{`null`, `""`, `"\u0000"`, `-1`, `18446744073709551615`, `{}`, `[null]`} {
			all = append(all, body[:key[1]]+odd+body[key[1]+len(value):])
		}
	}
	return all
}

// fuzzRoutes holds some routes to this: no body breaks one, and JSON that one
// takes has no repeated key and is UTF-8. more is told of each body that was taken.
func fuzzRoutes(f *testing.F, pattern string, more func(t *testing.T, line string, body, answer []byte)) {
	s, wanted := openJSONSite(f), regexp.MustCompile(pattern)
	routes := slices.DeleteFunc(s.routes, func(r jsonRoute) bool { return !wanted.MatchString(r.line) })
	for i, route := range routes {
		f.Add(uint8(i), []byte(route.body))
		for j, body := range readings(route.body) {
			if j%16 == 0 {
				f.Add(uint8(i), []byte(body))
			}
		}
		for _, body := range withOddValues(route.body) {
			f.Add(uint8(i), []byte(body))
		}
	}
	f.Fuzz(func(t *testing.T, i uint8, body []byte) {
		line := routes[int(i)%len(routes)].line
		w := s.send(t, line, string(body))
		if w.Code >= http.StatusInternalServerError || !jsontext.Value(w.Body.Bytes()).IsValid() {
			t.Fatalf("%s: got %d %q, want valid JSON with a status below 500", line, w.Code, w.Body)
		}
		if w.Code >= http.StatusBadRequest {
			return
		}
		body = bytes.TrimPrefix(body, []byte("\ufeff"))
		if json.Valid(body) && !jsontext.Value(body).IsValid() {
			t.Fatalf("%s took it: %s", line, w.Body)
		}
		if more != nil {
			more(t, line, body, w.Body.Bytes())
		}
	})
}

func FuzzOnlyWhatAnotherReaderSeesIsAllowed(f *testing.F) {
	fuzzRoutes(f, `/check|/evaluation`, func(t *testing.T, line string, body, answer []byte) {
		requests, err := asked(line, body)
		for i, e := range decided(t, answer) {
			if e.Reason == envelope.ReasonInvalidRequest {
				continue
			}
			if err != nil || i >= len(requests) || requests[i].Subject == nil || requests[i].Resource == nil {
				t.Fatalf("%s: encoding/json reads %+v, %v; we decided %+v", line, requests, err, e)
			}
			r := requests[i]
			var action envelope.Action
			if json.Unmarshal(r.Action, &action.Name) != nil {
				_ = json.Unmarshal(r.Action, &struct{ Name *string }{&action.Name}) // a name that is missing differs below
			}
			if r.Subject.ID != e.Subject.ID && e.Reason != envelope.ReasonInvalidToken || r.Resource.ID != e.Resource.ID || action.Name != e.Action {
				t.Errorf("%s: encoding/json reads %v %s %v; we decided %+v", line, r.Subject, action.Name, r.Resource, e)
			}
			if e.Allowed() && (r.Subject.ID != "ann" || r.Resource.ID != "1") {
				t.Errorf("%s: a wrong allow: %+v", line, e)
			}
		}
	})
}

func FuzzASearchFindsOnlyWhatIsAllowed(f *testing.F) {
	fuzzRoutes(f, `/search/`, func(t *testing.T, line string, body, answer []byte) {
		var r looseRequest
		var found struct{ Results []core.Found }
		if err := json.Unmarshal(answer, &found); err != nil || json.Unmarshal(body, &r) != nil || r.Subject == nil || r.Resource == nil {
			t.Fatalf("%s: encoding/json cannot read it, or %s", line, answer)
		}
		for _, result := range found.Results {
			subject, resource := *r.Subject, *r.Resource
			if strings.HasSuffix(line, "/subject") {
				subject.ID = result.ID
			} else if strings.HasSuffix(line, "/resource") {
				resource.ID = result.ID
			}
			if subject != (envelope.Ref{Type: "user", ID: "ann"}) || resource != (envelope.Ref{Type: "page", ID: "1"}) {
				t.Errorf("%s found %v for %v", line, resource, subject)
			}
		}
	})
}

func FuzzAChangeIsTakenOrRefused(f *testing.F) { fuzzRoutes(f, ` /v1/(systems|revocations|keys)`, nil) }

func FuzzASCIMBodyIsTakenOrRefused(f *testing.F) { fuzzRoutes(f, ` /scim/`, nil) }
