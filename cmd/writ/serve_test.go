package main

import (
	"bufio"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

const wikiManifest = `version: 1
system: wiki
subjects: {user: {}}
types: {page: {relations: {reader: "[user]"}, actions: {read: {allow: [reader]}}}}
policies: {reader: {rebac: reader}}
`

func wikiFolder(t *testing.T, config string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range map[string]string{"wiki.yaml": wikiManifest, "writ.yaml": "version: 1\nlog: {timeout: 1m}\n" + config} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// share writes or deletes a user's reading of two pages. It returns 0 unless the hub acknowledged that.
func share(hub *testenv.Hub, verb, user string) uint64 {
	var receipt struct{ Revision uint64 }
	_, answer := hub.Send("POST", "/v1/systems/wiki/data", fmt.Sprintf(`{%q: {"relationships": [
		{"subject": "user:%[2]s", "relation": "reader", "resource": "page:1"}, {"subject": "user:%[2]s", "relation": "reader", "resource": "page:2"}]}}`, verb, user))
	_ = json.Unmarshal(answer, &receipt)
	return receipt.Revision
}

func reads(user string, revision uint64) string {
	return fmt.Sprintf(`{"subject": {"type": "user", "id": %q}, "action": "read", "resource": {"type": "page", "id": "1"}, "min_revision": %d}`, user, revision)
}

// pagesRead counts the pages that each user reads.
func pagesRead(t *testing.T, hub *testenv.Hub) map[string]int {
	t.Helper()
	counts := map[string]int{}
	for cursor, more := "", true; more; more = cursor != "" {
		var page struct {
			Relationships []struct{ Subject envelope.Ref }
			Next          string `json:"next_cursor"`
		}
		if err := json.Unmarshal(hub.Must("GET", "/v1/systems/wiki/data?cursor="+cursor, ""), &page); err != nil {
			t.Fatal(err)
		}
		for _, r := range page.Relationships {
			counts[r.Subject.ID]++
		}
		cursor = page.Next
	}
	return counts
}

// A ledger is what hubs have acknowledged.
type ledger struct {
	mu        sync.Mutex
	pages     map[string]int
	revisions map[uint64]bool
}

func newLedger() *ledger { return &ledger{pages: map[string]int{}, revisions: map[uint64]bool{}} }

// write shares with a user, and for some takes that back. It reports whether all was acknowledged.
func (l *ledger) write(t *testing.T, hub *testenv.Hub, user string, takeBack bool) bool {
	revisions, pages := []uint64{share(hub, "write", user)}, 2
	if takeBack && revisions[0] > 0 {
		revisions, pages = append(revisions, share(hub, "delete", user)), 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, revision := range revisions {
		if revision == 0 {
			return false
		}
		if l.revisions[revision] {
			t.Errorf("revision %d was given twice", revision)
		}
		l.revisions[revision] = true
	}
	l.pages[user] = pages
	return true
}

func (l *ledger) size() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.pages)
}

func (l *ledger) audit(t *testing.T, hub *testenv.Hub) map[string]int {
	t.Helper()
	got := pagesRead(t, hub)
	for user, pages := range l.pages {
		if got[user] != pages {
			t.Fatalf("%s reads %d pages, and was promised %d", user, got[user], pages)
		}
	}
	for user, pages := range got {
		if pages != 2 {
			t.Fatalf("half of the write for %s was made", user)
		}
	}
	return got
}

func runWrit(t *testing.T, env []string, args ...string) (output string, code int) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Binary(t), args...)
	cmd.Env = append(os.Environ(), env...)
	text, _ := cmd.CombinedOutput()
	return string(text), cmd.ProcessState.ExitCode()
}

func mustRunWrit(t *testing.T, code int, want string, args ...string) string {
	t.Helper()
	output, got := runWrit(t, []string{"WRIT_KEY=" + testenv.AdminKey, "WRIT_ADMIN_KEY="}, args...)
	if got != code || !strings.Contains(output, want) {
		t.Fatalf("writ %v: exit code %d: %s", args, got, output)
	}
	return output
}

func TestFiftyKillsLoseNoAcknowledgedWrite(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		dir, place, book, random := wikiFolder(t, ""), newPlace(), newLedger(), rand.New(rand.NewPCG(5, 0))
		logDir := t.TempDir()
		for round := range 50 {
			hub := testenv.ServeWith(t, []string{"WRIT_LOG_DIR=" + logDir}, "-d", dir, "--state", place)
			book.audit(t, hub)
			enough := book.size() + 1 + random.IntN(8)
			var writers sync.WaitGroup
			for w := range 3 {
				writers.Go(func() {
					for i := 0; book.write(t, hub, fmt.Sprint(round, "-", w, "-", i), i%3 == 2); i++ {
						hub.Send("POST", "/v1/check", reads("ann", 0))
					}
				})
			}
			testenv.Eventually(t, "some writes are acknowledged", func() bool { return book.size() >= enough })
			hub.Kill()
			writers.Wait()
		}
		book.audit(t, testenv.ServeWith(t, []string{"WRIT_LOG_DIR=" + logDir}, "-d", dir, "--state", place))
		env := []string{"WRIT_LOG_DIR=" + logDir}
		if output, code := runWrit(t, env, "log", "verify", "--state", place); code != 0 {
			t.Errorf("the log does not verify: %s", output)
		}
		logged, _ := runWrit(t, env, "log", "--json", "--state", place)
		for revision := range book.revisions {
			if !strings.Contains(logged, fmt.Sprintf(`"revision":%d,`, revision)) {
				t.Fatalf("revision %d is not in the log", revision)
			}
		}
	})
}

func TestThreeReplicasAgreeAfterConcurrentWritesAndADatabaseRestart(t *testing.T) {
	t.Parallel()
	database, dir, book := testenv.StartPostgres(t), wikiFolder(t, ""), newLedger()
	var hubs []*testenv.Hub
	for range 3 {
		hubs = append(hubs, testenv.Serve(t, "-d", dir, "--state", database.URL, "--max-staleness", "10m"))
	}
	var writers sync.WaitGroup
	restarted := make(chan struct{})
	for w := range 6 {
		writers.Go(func() {
			for i, afterwards := 0, 0; afterwards < 10 && t.Context().Err() == nil; i++ {
				if !book.write(t, hubs[w%3], fmt.Sprint(w, "-", i), i%3 == 2) {
					time.Sleep(20 * time.Millisecond) // the database is away
					continue
				}
				select {
				case <-restarted:
					afterwards++
				default:
				}
			}
		})
	}
	testenv.Eventually(t, "writes are under way", func() bool { return book.size() >= 60 })
	database.Crash()
	database.Start()
	close(restarted)
	writers.Wait()

	last := share(hubs[0], "write", "last")
	// Checks alone, which never ask the database, show that the others follow.
	for _, hub := range hubs {
		testenv.Eventually(t, "each replica has the last write", func() bool {
			e := hub.Check(reads("last", last))
			if !e.Failed && (!e.Allowed() || e.Provenance.DataRevision != last) {
				t.Fatalf("min_revision was not kept to: %+v", e)
			}
			return e.Allowed()
		})
	}
	fresh := fmt.Sprint(book.audit(t, testenv.Serve(t, "-d", dir, "--state", database.URL)))
	for _, hub := range hubs {
		if got := fmt.Sprint(book.audit(t, hub)); got != fresh {
			t.Errorf("a replica has\n%s\nand the database\n%s", got, fresh)
		}
	}
}

func TestAReplicaThatIsCutOffDeniesAndThenRecovers(t *testing.T) {
	t.Parallel()
	place, dir := testenv.Database(t), wikiFolder(t, "")
	link := testenv.NewLink(t, place)
	near, far := testenv.Serve(t, "-d", dir, "--state", place), testenv.Serve(t, "-d", dir, "--state", link.URL, "--max-staleness", "2s")
	allows := func(user string) func() bool {
		return func() bool { e := far.Check(reads(user, 0)); return e.Allowed() }
	}
	share(near, "write", "ann")
	testenv.Eventually(t, "the replica follows", allows("ann"))

	link.Cut()
	deadline := time.Now().Add(2 * time.Second)
	if share(near, "delete", "ann") == 0 || share(near, "write", "bo") == 0 {
		t.Fatal("the other replica cannot write")
	}
	time.Sleep(time.Until(deadline)) // the bound itself is under test
	if e := far.Check(reads("ann", 0)); e.Allowed() || !e.Failed || e.Reason != envelope.ReasonHubUnavailable {
		t.Errorf("got %+v, want a failed deny for hub_unavailable", e)
	}
	for _, path := range []string{"/readyz", "/v1/systems/wiki/data"} {
		if status, answer := far.Send("GET", path, ""); status != http.StatusServiceUnavailable {
			t.Errorf("%s: got %d %s, want 503", path, status, answer)
		}
	}

	link.Mend()
	testenv.Eventually(t, "the replica recovers", func() bool {
		if allows("ann")() {
			t.Fatal("it allowed what was deleted while it was cut off")
		}
		return allows("bo")()
	})
	testenv.Eventually(t, "it writes again", func() bool { return share(far, "write", "cy") > 0 })
}

func TestReplicasShareARealOpenFGA(t *testing.T) {
	t.Parallel()
	fga, place, home := testenv.OpenFGA(t), testenv.Database(t), []string{"XDG_STATE_HOME=" + t.TempDir()}
	dir := wikiFolder(t, fmt.Sprintf("backends: {fga: {adapter: openfga, url: %q, store_prefix: t%d, timeout: 30s}}\nroutes: [{backend: fga}]", fga, rand.Uint32()))
	hubs := []*testenv.Hub{testenv.ServeWith(t, home, "-d", dir, "--state", place), testenv.ServeWith(t, home, "-d", dir, "--state", place)}
	everywhere := func(user string, revision uint64, allowed bool) {
		t.Helper()
		for _, hub := range hubs {
			testenv.Eventually(t, "the engine decides", func() bool {
				e := hub.Check(reads(user, revision))
				if !e.Failed && e.Allowed() != allowed || revision == 0 {
					t.Fatalf("at revision %d: %+v", revision, e)
				}
				return !e.Failed
			})
		}
	}
	for i := range 4 {
		everywhere("ann", share(hubs[i%2], "write", "ann"), true)
		everywhere("ann", share(hubs[i/2], "delete", "ann"), false)
	}
	share(hubs[0], "write", "bo")
	hubs[1].Must("PUT", "/v1/systems/wiki", strings.Replace(wikiManifest, "actions: {", "actions: {edit: {allow: []}, ", 1))
	last := share(hubs[0], "write", "cy")
	everywhere("bo", last, true)
	// Even when it is not told the state, sync keeps what was written.
	for _, args := range [][]string{{"--state", place}, nil} {
		if output, code := runWrit(t, home, append([]string{"sync", "-d", dir}, args...)...); code != 0 || strings.Contains(output, "tuple") {
			t.Errorf("exit code %d: %s", code, output)
		}
	}
	everywhere("cy", last, true)
}

func TestCommandsWorkBesideTheOneHubOfAFolder(t *testing.T) {
	t.Parallel()
	dir := wikiFolder(t, "")
	hub := testenv.Serve(t, "-d", dir)
	share(hub, "write", "ann")
	mustRunWrit(t, 2, "another hub", "serve", "-d", dir, "--listen", "127.0.0.1:0")
	mustRunWrit(t, 0, "writ_", "keys", "create", "app", "-d", dir, "--system", "wiki")
	mustRunWrit(t, 0, "revoked", "keys", "revoke", "app", "-d", dir)
	testenv.Eventually(t, "the hub logs what the command did", func() bool {
		return strings.Contains(mustRunWrit(t, 0, "", "log", "--state", filepath.Join(dir, ".writ")), "revoke_key")
	})

	edited := filepath.Join(t.TempDir(), "wiki.yaml")
	for text, code := range map[string]int{strings.ReplaceAll(wikiManifest, "reader", "viewer"): 1, wikiManifest + "context: {a: int}": 0} {
		if err := os.WriteFile(edited, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
		mustRunWrit(t, code, []string{"is live at revision 5", "user:ann is reader"}[code], "apply", "--url", hub.URL, edited)
	}
	export, moved := filepath.Join(t.TempDir(), "export.jsonl"), t.TempDir()
	mustRunWrit(t, 0, "revision 5", "state", "export", "-d", dir, "-o", export)
	mustRunWrit(t, 0, "revision 5", "state", "import", "--state", moved, export)
	mustRunWrit(t, 0, "revoked", "keys", "list", "--state", moved)
	if e := testenv.Serve(t, "-d", t.TempDir(), "--state", moved).Check(reads("ann", 5)); !e.Allowed() {
		t.Errorf("got %+v, want an allow", e)
	}
}

// The folder is missing, so that nothing would be bound even if the refusal were.
func TestListeningBeyondLoopbackWithoutKeysIsRefused(t *testing.T) {
	t.Parallel()
	for _, address := range []string{"0.0.0.0:0", ":0"} {
		mustRunWrit(t, 2, "WRIT_ADMIN_KEY", "serve", "-d", filepath.Join(t.TempDir(), "missing"), "--state", t.TempDir(), "--listen", address)
	}
}

func TestTheHubServesTLS(t *testing.T) {
	t.Parallel()
	model, dir := httptest.NewTLSServer(nil), wikiFolder(t, "")
	model.Close()
	key, err := x509.MarshalPKCS8PrivateKey(model.TLS.Certificates[0].PrivateKey)
	both := filepath.Join(dir, "hub.pem")
	if err == nil {
		// Two files from an editor that writes a byte-order mark, joined.
		err = os.WriteFile(both, fmt.Appendf(nil, "\ufeff%s\ufeff%s", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: model.Certificate().Raw}),
			pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	mustRunWrit(t, 2, "both", "serve", "-d", dir, "--tls-cert", both)
	hub := testenv.Serve(t, "-d", dir, "--tls-cert", both, "--tls-key", both)
	mustRunWrit(t, 2, "certificate", "apply", "-d", dir, "--url", hub.URL)
	mustRunWrit(t, 0, "would be", "apply", "-d", dir, "--url", hub.URL, "--ca-cert", both, "--dry-run")
}

func TestAStoppingHubFinishesTheRequestsInProgress(t *testing.T) {
	t.Parallel()
	hub := testenv.Serve(t, "-d", wikiFolder(t, ""))
	hub.Client.Transport.(*http.Transport).Protocols = new(http.Protocols)
	hub.Client.Transport.(*http.Transport).Protocols.SetUnencryptedHTTP2(true)
	share(hub, "write", "ann")

	address, body := strings.TrimPrefix(hub.URL, "http://"), reads("ann", 0)
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close() //nolint:errcheck // the answer has been read
	fmt.Fprintf(conn, "POST /v1/check HTTP/1.1\r\nHost: %s\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", address, len(body))
	answers := bufio.NewReader(conn)
	next := func() []byte {
		response, err := http.ReadResponse(answers, nil)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		text, _ := io.ReadAll(response.Body)
		return text
	}
	next()
	if err := hub.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the hub takes no more requests", func() bool { status, _ := hub.Send("GET", "/healthz", ""); return status == 0 })
	fmt.Fprint(conn, body)
	if e := testenv.Envelope(t, next()); !e.Allowed() || hub.Wait() != nil {
		t.Errorf("got %+v, and then %v; want an allow, and then a clean exit", e, hub.Wait())
	}
}

// The two differ in how they frame a long response: net/http sends it in chunks, and the fast path with a Content-Length.
func TestNoFastPathHasNetHTTPServeChecks(t *testing.T) {
	batch := `{"requests": [` + strings.Repeat(reads("ann", 0)+",", 19) + reads("bo", 0) + `]}`
	for _, off := range []bool{false, true} {
		args := []string{"-d", wikiFolder(t, "")}
		if off {
			args = append(args, "--no-fast-path")
		}
		hub := testenv.Serve(t, args...)
		share(hub, "write", "ann")
		hub.Client.CloseIdleConnections() // net/http keeps the connection that the write came on
		response, err := hub.Client.Post(hub.URL+"/v1/check/batch", "application/json", strings.NewReader(batch))
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(response.Body)
		response.Body.Close()
		if allows := strings.Count(string(body), `"effect":"allow"`); err != nil || allows != 19 {
			t.Errorf("%v: got %d allows and the error %v, want 19 and none: %s", args, allows, err, body)
		}
		if chunked := len(response.TransferEncoding) > 0; chunked != off {
			t.Errorf("%v: got chunked = %t, want %t", args, chunked, off)
		}
	}
}
