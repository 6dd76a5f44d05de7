package client_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core/client"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

var annReads = envelope.Request{
	Subject: envelope.Subject{Type: "user", ID: "ann"}, Action: envelope.Action{Name: "read"}, Resource: envelope.Resource{Type: "doc", ID: "1"},
}

const allow = `{"id":"d","effect":"allow","subject":{"type":"user","id":"ann"},"action":"read","resource":{"system":"s","type":"doc","id":"1"}}`

func against(t *testing.T, timeout time.Duration, hub http.HandlerFunc) *client.Client {
	t.Helper()
	s := httptest.NewServer(hub)
	t.Cleanup(s.Close)
	c, err := client.New(s.URL, client.Options{Timeout: timeout})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func answering(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func TestOnlyASoundAnswerToThisRequestAllows(t *testing.T) {
	if e := against(t, time.Minute, answering(200, allow)).Check(t.Context(), annReads); !e.Allowed() {
		t.Fatalf("a sound allow: got %+v, want an allow", e)
	}
	for name, hub := range map[string]http.HandlerFunc{
		"an error status":  answering(500, allow),
		"a page":           answering(200, "<html>ok</html>"),
		"nothing":          answering(200, "{}"),
		"cut short":        answering(200, allow[:len(allow)-1]),
		"another resource": answering(200, strings.Replace(allow, `"1"`, `"2"`, 1)),
		"another subject":  answering(200, strings.Replace(allow, "ann", "bo", 1)),
		"a failed allow":   answering(200, strings.Replace(allow, "{", `{"failed":true,`, 1)),
		"two effects":      answering(200, strings.Replace(allow, "{", `{"effect":"deny",`, 1)),
		"a redirect": func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/elsewhere" {
				fmt.Fprint(w, allow)
				return
			}
			http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
		},
	} {
		if e := testenv.Valid(t, against(t, time.Minute, hub).Check(t.Context(), annReads)); e.Allowed() || !e.Failed || e.Reason != envelope.ReasonHubUnavailable {
			t.Errorf("%s: got %+v, want a failed deny for hub_unavailable", name, e)
		}
	}
}

func TestAHungHubDeniesAtTheTimeout(t *testing.T) {
	release := make(chan struct{})
	defer close(release)
	c := against(t, 20*time.Millisecond, func(http.ResponseWriter, *http.Request) { <-release })
	if e := c.Check(t.Context(), annReads); !e.Failed {
		t.Errorf("got %+v, want a failed deny", e)
	}
}

func TestHalfABatchDeniesAllOfIt(t *testing.T) {
	answers := against(t, time.Minute, answering(200, `{"decisions":[`+allow+`]}`)).CheckBatch(t.Context(), []envelope.Request{annReads, annReads})
	if len(answers) != 2 || !answers[0].Failed || !answers[1].Failed {
		t.Errorf("got %+v, want two failed denies", answers)
	}
}

func TestValuesReachTheHubUnchangedOrNotAtAll(t *testing.T) {
	var sent envelope.Request
	c := against(t, time.Minute, func(_ http.ResponseWriter, r *http.Request) { _ = json.NewDecoder(r.Body).Decode(&sent) })
	r := annReads
	r.Context = map[string]any{"n": json.Number("9007199254740993"), "i": int64(1<<53 + 1), "d": time.Minute}
	c.Check(t.Context(), r)
	if fmt.Sprintf("%#v %#v %v", sent.Context["n"], sent.Context["i"], sent.Context["d"]) != `"9007199254740993" "9007199254740993" 1m0s` {
		t.Errorf("sent %#v", sent.Context)
	}
	r.Subject.ID = "ann\xff"
	if e := c.Check(t.Context(), r); e.Reason != envelope.ReasonInvalidRequest || sent.Subject.ID != "ann" {
		t.Errorf("got %+v, want the reason invalid_request, and nothing sent", e)
	}
}

func TestTheClientImportsOneOutsideModule(t *testing.T) {
	out, err := exec.Command("go", "list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", ".").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, module := range strings.Fields(string(out)) {
		if module != "github.com/writ/writ" && module != "github.com/go-json-experiment/json" {
			t.Errorf("it imports %s", module)
		}
	}
}

func ExampleGuard() {
	hub, _ := client.New("http://127.0.0.1:8181", client.Options{})
	guard := client.Guard{Checker: hub, System: "billing"}
	mux := http.NewServeMux()
	mux.Handle("GET /invoices/{id}", guard.Require("read", "invoice", client.PathValue("id"))(
		http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprintln(w, "hello,", client.Decision(r.Context()).Subject.ID)
		})))

	w := httptest.NewRecorder()
	mux.ServeHTTP(w, httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/invoices/42", nil))
	fmt.Println("with no token:", w.Code)
	// Output: with no token: 401
}
