package bench

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/openfga/language/pkg/go/transformer"

	"github.com/writ/writ/internal/testenv"
)

type tuple struct {
	User     string `json:"user"`
	Relation string `json:"relation"`
	Object   string `json:"object"`
}

const (
	driveModel = `model
  schema 1.1
type user
type group
  relations
    define member: [user]
type folder
  relations
    define parent: [folder]
    define viewer: [user, group#member] or viewer from parent
type doc
  relations
    define parent: [folder]
    define owner: [user]
    define view: owner or viewer from parent
`
	drivePolicy = `version: 1
system: drive
subjects: {user: {}}
types:
  group:
    relations: {member: "[user]"}
  folder:
    relations: {parent: "[folder]", viewer: "[user, group#member] or viewer from parent"}
  doc:
    relations: {parent: "[folder]", owner: "[user]", view: "owner or viewer from parent"}
    actions:
      view: {allow: [viewer]}
policies:
  viewer: {rebac: view}
`
)

// drive makes a graph of size relationships, and questions on it. Each user is
// in two groups, and each document has an owner and lies four folders deep. Each
// folder is shared with a group.
func drive(size int) (tuples []tuple, questions []question) {
	users, groups, roots := size/10, size/200, size/400
	folders := roots * (1 + 2 + 4 + 8)
	docs := (size - 2*users - 2*folders + roots) / 2
	r := rand.New(rand.NewPCG(2, 2))
	groupsOf := func(user int) []int { return []int{user % groups, (user + 1 + user/groups) % groups} }
	parentOf := func(folder int) int { return (folder - roots) / 2 }
	sharedWith, folderOf, owners := make([]int, folders), make([]int, docs), make([]int, docs)
	for u := range users {
		for _, g := range groupsOf(u) {
			tuples = append(tuples, tuple{fmt.Sprint("user:u", u), "member", fmt.Sprint("group:g", g)})
		}
	}
	for f := range folders {
		sharedWith[f] = r.IntN(groups)
		tuples = append(tuples, tuple{fmt.Sprintf("group:g%d#member", sharedWith[f]), "viewer", fmt.Sprint("folder:f", f)})
		if f >= roots {
			tuples = append(tuples, tuple{fmt.Sprint("folder:f", parentOf(f)), "parent", fmt.Sprint("folder:f", f)})
		}
	}
	for d := range docs {
		folderOf[d], owners[d] = folders-1-r.IntN(8*roots), r.IntN(users)
		tuples = append(tuples, tuple{fmt.Sprint("folder:f", folderOf[d]), "parent", fmt.Sprint("doc:d", d)}, tuple{fmt.Sprint("user:u", owners[d]), "owner", fmt.Sprint("doc:d", d)})
	}
	for range 100_000 {
		q := question{user: r.IntN(users), doc: r.IntN(docs)}
		var granted []int
		for f := folderOf[q.doc]; ; f = parentOf(f) {
			granted = append(granted, sharedWith[f])
			if f < roots {
				break
			}
		}
		if r.IntN(2) == 0 {
			q.user = granted[r.IntN(len(granted))] + groups*r.IntN(users/groups)
		}
		q.want = owners[q.doc] == q.user || slices.ContainsFunc(groupsOf(q.user), func(g int) bool { return slices.Contains(granted, g) })
		questions = append(questions, q)
	}
	return tuples, questions
}

func relationships(tuples []tuple) string {
	items := make([]string, len(tuples))
	for i, t := range tuples {
		items[i] = fmt.Sprintf(`{"subject":%q,"relation":%q,"resource":%q}`, t.User, t.Relation, t.Object)
	}
	return `{"relationships":[` + strings.Join(items, ",\n") + "]}"
}

func driveFolder(b *testing.B, tuples []tuple) string {
	return folder(b, "drive.yaml", drivePolicy, "data.json", `{"system":"drive","data":`+relationships(tuples)+"}")
}

type fgaStore struct {
	server
	store, model string
}

// startOpenFGA runs a server with the caches that its guide to production advises, and no log.
func startOpenFGA(b *testing.B, engine, model string, tuples []tuple) fgaStore {
	program, uri := testenv.Tool(b, "openfga"), "file:"+filepath.Join(b.TempDir(), "fga.db")
	if engine == "postgres" {
		uri = testenv.Database(b)
	}
	datastore := []string{"--datastore-engine", engine, "--datastore-uri", uri}
	if out, err := exec.Command(program, append([]string{"migrate"}, datastore...)...).CombinedOutput(); err != nil {
		b.Fatalf("migrate: %s", out)
	}
	address := freeAddress()
	s := fgaStore{server: start(b, address, "/healthz", program, append([]string{
		"run", "--http-addr", address, "--grpc-addr", freeAddress(), "--metrics-enabled=false", "--playground-enabled=false", "--log-level", "none",
		"--check-query-cache-enabled", "--check-iterator-cache-enabled", "--datastore-max-idle-conns", "30", "--max-tuples-per-write", "1000",
	}, datastore...)...)}
	var made struct {
		Store string `json:"id"`
		Model string `json:"authorization_model_id"`
	}
	must(b, json.Unmarshal(post(b, s.url+"/stores", `{"name":"bench"}`), &made))
	must(b, json.Unmarshal(post(b, s.url+"/stores/"+made.Store+"/authorization-models", transformer.MustTransformDSLToJSON(model)), &made))
	for chunk := range slices.Chunk(tuples, 1000) {
		keys, _ := json.Marshal(chunk)
		post(b, s.url+"/stores/"+made.Store+"/write", `{"writes":{"tuple_keys":`+string(keys)+"}}")
	}
	if engine == "postgres" {
		testenv.SQL(b, uri, "ANALYZE tuple")
	}
	s.store, s.model = made.Store, made.Model
	return s
}

func (s fgaStore) contender(name, relation string, questions []question) contender {
	return contender{
		name: name, server: s.server, decisions: regexp.MustCompile(`"allowed":\s*(?:(true)|false)`),
		calls: calls(questions, "/stores/"+s.store+"/check", func(q question) string {
			return fmt.Sprintf(`{"authorization_model_id":%q,"tuple_key":{"user":"user:u%d","relation":%q,"object":"doc:d%d"}}`, s.model, q.user, relation, q.doc)
		}),
	}
}

func (r *results) graph(b *testing.B) {
	tuples, questions := drive(100_000)
	ours := calls(questions, "/v1/check", writRequest("view"))
	sqlite, postgres := startOpenFGA(b, "sqlite", driveModel, tuples), startOpenFGA(b, "postgres", driveModel, tuples)
	through := folder(b, "drive.yaml", "{version: 1, system: drive, types: {doc: {actions: [view]}}}", "writ.yaml", fmt.Sprintf(
		"{version: 1, routes: [{backend: fga}], backends: {fga: {adapter: openfga, source: backend, url: %q, store_id: %s, model_id: %s, consistency: minimize_latency}}}",
		sqlite.url, sqlite.store, sqlite.model))
	const native, onSQLite, onPostgres, hub = "Graph: Writ native", "Graph: OpenFGA on SQLite", "Graph: OpenFGA on PostgreSQL", "Graph: through Writ to OpenFGA on SQLite"
	// The two that share a server ask in another order, so that neither finds the other's answers in its cache.
	reversed := slices.Clone(ours)
	slices.Reverse(reversed)
	r.compare(b,
		writ(native, startWrit(b, driveFolder(b, tuples)), ours), sqlite.contender(onSQLite, "view", questions),
		postgres.contender(onPostgres, "view", questions), writ(hub, startWrit(b, through), reversed),
	)
	best := onSQLite
	if r.row(onPostgres).rate > r.row(best).rate {
		best = onPostgres
	}
	r.atLeast(native, 5, best)
	r.atLeast(hub, 0.7, onSQLite)
}

// million writes relationships to a hub, starts it again, and loads it with checks.
func (r *results) million(b *testing.B) {
	var loads []time.Duration
	for _, size := range []int{100_000, 1_000_000} {
		tuples, questions := drive(size)
		dir := folder(b, "drive.yaml", drivePolicy)
		s := startWrit(b, dir)
		write := func(tuples []tuple) {
			post(b, s.url+"/v1/systems/drive/data", `{"write":`+relationships(tuples)+"}", "Authorization", "Bearer "+testenv.AdminKey)
		}
		for chunk := range slices.Chunk(tuples, 10_000) {
			write(chunk)
		}
		var starts []time.Duration
		for range runs {
			s.stop()
			began := time.Now()
			s = startWrit(b, dir)
			starts = append(starts, time.Since(began))
		}
		loads = append(loads, median(starts))

		var writes []time.Duration
		for i := range 51 {
			began := time.Now()
			write([]tuple{{"user:new", "owner", fmt.Sprint("doc:new", i)}})
			writes = append(writes, time.Since(began))
		}
		name := fmt.Sprintf("%d relationships", size)
		r.verdict(name, "one durable write does not copy the graph", fmt.Sprintf("%.1f ms", median(writes).Seconds()*1e3), median(writes) < loads[0]/10)
		if size == 1_000_000 {
			r.compare(b, writ("Graph: Writ native, "+name, s, calls(questions, "/v1/check", writRequest("view"))))
			memory := r.rows[len(r.rows)-1].memory
			r.verdict(name, "under 400 MB resident, under load", fmt.Sprintf("%.0f MB", memory), memory < 400)
		}
		if status, _ := send(http.MethodGet, s.url+"/readyz", "", ""); status != http.StatusOK {
			b.Fatalf("the hub is not ready: %d", status)
		}
		s.stop()
	}
	r.verdict("10x the relationships", "start-up in linear time, so under 15x", fmt.Sprintf("%.2f s, then %.2f s", loads[0].Seconds(), loads[1].Seconds()), loads[1] < 15*loads[0])
}
