package bench

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/internal/testenv"
)

// The role-and-owner rule: an admin edits any document, and an editor their own.
const (
	population = 10_000
	ruleChecks = 40_000
	rulePolicy = `version: 1
system: docs
subjects: {user: {}}
types:
  doc:
    actions:
      edit: {allow: [admin, owning-editor], strategy: affirmative, caring: {capabilities: [Operate], planes: [Data]}}
policies:
  admin: {rbac: {roles: [admin]}}
  editor: {rbac: {roles: [editor]}}
  owner: {abac: resource.owner == subject.id}
  owning-editor: {pbac: {policies: [editor, owner]}}
`
)

func roleOf(user int) string {
	return []string{"admin", "editor", "editor", "editor", "editor", "editor", "editor", "editor", "editor", "viewer"}[user%10]
}

func ownerOf(doc int) int { return doc * 7919 % population }

// A question is whether a user may act on a document.
type question struct {
	user, doc int
	want      bool
}

func ruleQuestions() []question {
	r, all := rand.New(rand.NewPCG(1, 1)), make([]question, ruleChecks)
	for i := range all {
		q := question{user: r.IntN(population), doc: i % population}
		if r.IntN(2) == 0 {
			q.user = ownerOf(q.doc)
		}
		q.want = roleOf(q.user) == "admin" || roleOf(q.user) == "editor" && ownerOf(q.doc) == q.user
		all[i] = q
	}
	return all
}

func ruleManifest() string {
	var b strings.Builder
	b.WriteString(rulePolicy + "data:\n  subjects:\n")
	for i := range population {
		fmt.Fprintf(&b, "    - {type: user, id: u%d, roles: [%s]}\n", i, roleOf(i))
	}
	b.WriteString("  resources:\n")
	for i := range population {
		fmt.Fprintf(&b, "    - {type: doc, id: d%d, owner: u%d}\n", i, ownerOf(i))
	}
	return b.String()
}

func calls(questions []question, path string, body func(question) string) []call {
	all := make([]call, len(questions))
	for i, q := range questions {
		all[i] = call{path, body(q), []bool{q.want}}
	}
	return all
}

func writRequest(action string) func(question) string {
	return func(q question) string {
		return fmt.Sprintf(`{"subject":{"type":"user","id":"u%d"},"action":%q,"resource":{"type":"doc","id":"d%d"}}`, q.user, action, q.doc)
	}
}

var writDecisions = regexp.MustCompile(`"effect":"(?:(allow)|deny)","failed":false`)

func writ(name string, s server, calls []call) contender {
	return contender{name: name, server: s, calls: calls, decisions: writDecisions}
}

func batchOf(batch []call) call {
	whole := call{path: "/v1/check/batch"}
	var bodies []string
	for _, c := range batch {
		bodies, whole.want = append(bodies, c.body), append(whole.want, c.want...)
	}
	whole.body = `{"requests":[` + strings.Join(bodies, ",") + "]}"
	return whole
}

func (r *results) rule(b *testing.B) {
	questions, issuer := ruleQuestions(), issuertest.New("docs")
	defer issuer.Close()
	single := calls(questions, "/v1/check", writRequest("edit"))
	var batches []call
	for batch := range slices.Chunk(single, 100) {
		batches = append(batches, batchOf(batch))
	}
	withFacts := calls(questions, "/v1/check", func(q question) string {
		return fmt.Sprintf(`{"subject":{"type":"user","id":"u%d","properties":{"roles":[%q]}},"action":"edit","resource":{"type":"doc","id":"d%d","properties":{"owner":"u%d"}}}`,
			q.user, roleOf(q.user), q.doc, ownerOf(q.doc))
	})
	tokens := make([]string, population)
	for i := range tokens {
		tokens[i] = issuer.Token(fmt.Sprint("u", i), issuertest.Roles(roleOf(i)))
	}
	withToken := calls(questions, "/v1/check", func(q question) string {
		return strings.Replace(writRequest("edit")(q), `"id":"u`, `"token":"`+tokens[q.user]+`","id":"u`, 1)
	})
	native := func() server {
		return startWrit(b, folder(b, "docs.yaml", ruleManifest(), "writ.yaml", string(issuer.Config())))
	}
	seenBefore := native()
	for batch := range slices.Chunk(withToken, 1000) {
		post(b, seenBefore.url+"/v1/check/batch", batchOf(batch).body)
	}
	cedar := startWrit(b, folder(b, "docs.yaml", ruleManifest(), "writ.yaml", "{version: 1, routes: [{backend: cedar}]}"))
	idle := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "{}") }))
	defer idle.Close()

	r.compare(b,
		contender{name: "A net/http handler that does nothing", server: server{url: idle.URL}, calls: single},
		writ("Writ native", native(), single),
		writ("Writ native, facts in the request", startWrit(b, folder(b, "docs.yaml", rulePolicy)), withFacts),
		writ("Writ native, batches of 100", native(), batches),
		writ("Writ native, a token seen before", seenBefore, withToken),
		writ("Writ, Cedar through the plugin", cedar, single),
		opa(b, questions), cerbos(b, questions), ruleOnOpenFGA(b, questions),
	)
	r.atLeast("Writ native", 2, "OPA")
	ours, theirs := r.row("Writ native").p99, r.row("OPA").p99
	r.verdict("Writ native", "a lower p99 than OPA", fmt.Sprintf("%.2fx", float64(ours)/float64(theirs)), ours < theirs)
	r.atLeast("Writ native, batches of 100", 10, "OPA")
	r.atLeast("Writ, Cedar through the plugin", 1.2, "OPA")
	r.atLeast("Writ native, a token seen before", 0.8, "Writ native")
}

// opa is given its facts in the request, where its rule index works best. Looking
// them up in its own data, even stored ready for reading, is several times slower.
func opa(b *testing.B, questions []question) contender {
	dir := folder(b, "policy.rego", `package docs

default allow := false

allow if {
	input.action == "edit"
	input.role == "admin"
}

allow if {
	input.action == "edit"
	input.role == "editor"
	input.owner == input.subject
}
`)
	address := freeAddress()
	return contender{
		name: "OPA", decisions: regexp.MustCompile(`"result":(?:(true)|false)`),
		server: start(b, address, "/health", testenv.Tool(b, "opa"), "run", "--server", "--addr", address, "--log-level", "error", "--skip-version-check", dir),
		calls: calls(questions, "/v1/data/docs/allow", func(q question) string {
			return fmt.Sprintf(`{"input":{"subject":"u%d","role":%q,"action":"edit","resource":"d%d","owner":"u%d"}}`, q.user, roleOf(q.user), q.doc, ownerOf(q.doc))
		}),
	}
}

// cerbos holds no data, so each request brings its facts.
func cerbos(b *testing.B, questions []question) contender {
	address := freeAddress()
	policies := folder(b, "doc.yaml", `apiVersion: api.cerbos.dev/v1
resourcePolicy:
  version: default
  resource: doc
  rules:
    - {actions: [edit], effect: EFFECT_ALLOW, roles: [admin]}
    - {actions: [edit], effect: EFFECT_ALLOW, roles: [editor], condition: {match: {expr: R.attr.owner == P.id}}}
`)
	config := folder(b, "config.yaml", fmt.Sprintf(`server: {httpListenAddr: %q, grpcListenAddr: %q, metricsEnabled: false}
storage: {driver: disk, disk: {directory: %q, watchForChanges: false}}
audit: {enabled: false}
telemetry: {disabled: true}
`, address, freeAddress(), policies))
	return contender{
		name: "Cerbos", decisions: regexp.MustCompile(`"EFFECT_(?:(ALLOW)|DENY)"`),
		server: start(b, address, "/_cerbos/health", testenv.Tool(b, "cerbos"), "server", "--log-level", "error", "--config", filepath.Join(config, "config.yaml")),
		calls: calls(questions, "/api/check/resources", func(q question) string {
			return fmt.Sprintf(`{"principal":{"id":"u%d","roles":[%q]},"resources":[{"actions":["edit"],"resource":{"kind":"doc","id":"d%d","attr":{"owner":"u%d"}}}]}`,
				q.user, roleOf(q.user), q.doc, ownerOf(q.doc))
		}),
	}
}

func ruleOnOpenFGA(b *testing.B, questions []question) contender {
	var tuples []tuple
	for i := range population {
		tuples = append(tuples, tuple{fmt.Sprint("user:u", i), roleOf(i), "org:o"},
			tuple{"org:o", "org", fmt.Sprint("doc:d", i)}, tuple{fmt.Sprint("user:u", ownerOf(i)), "owner", fmt.Sprint("doc:d", i)})
	}
	store := startOpenFGA(b, "sqlite", `model
  schema 1.1
type user
type org
  relations
    define admin: [user]
    define editor: [user]
    define viewer: [user]
type doc
  relations
    define org: [org]
    define owner: [user]
    define edit: admin from org or (owner and editor from org)
`, tuples)
	return store.contender("OpenFGA", "edit", questions)
}
