package revocation_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/internal/testenv"
)

const forever = "253402300799"

// ownRedis is a server that one test may stop and start. It keeps nothing on disk.
type ownRedis struct {
	*redis.Client
	url, port string
	t         *testing.T
	process   *exec.Cmd
}

func startRedis(t *testing.T) *ownRedis {
	t.Helper()
	testenv.Tool(t, "redis-server")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	address := listener.Addr().String()
	_ = listener.Close()
	_, port, _ := net.SplitHostPort(address)
	r := &ownRedis{Client: redis.NewClient(&redis.Options{Addr: address}), url: "redis://" + address, port: port, t: t}
	t.Cleanup(func() { r.stop(); _ = r.Close() })
	r.start()
	return r
}

func (r *ownRedis) start() {
	r.process = exec.Command(testenv.Tool(r.t, "redis-server"), "--bind", "127.0.0.1", "--port", r.port, "--save", "", "--dir", r.t.TempDir())
	// The program goes by its name, and the tool's link may lead to one called redis-check-rdb.
	r.process.Args[0] = "redis-server"
	if err := r.process.Start(); err != nil {
		r.t.Fatal(err)
	}
	testenv.Eventually(r.t, "Redis answers", func() bool { return r.Ping(r.t.Context()).Err() == nil })
}

func (r *ownRedis) stop() {
	if r.process.Process != nil {
		_, _ = r.process.Process.Kill(), r.process.Wait()
	}
}

func (r *ownRedis) field(key, name string) string {
	return r.HGet(r.t.Context(), "writ:v1:"+key, name).Val()
}

func (r *ownRedis) await(key, name, want string) {
	r.t.Helper()
	testenv.Eventually(r.t, fmt.Sprintf("%s of %s is %s", name, key, want), func() bool { return r.field(key, name) == want })
}

func second(r core.Revocation) string { return strconv.FormatInt(r.IssuedUntil.Unix(), 10) }

func delivered(t *testing.T, hub *gatetest.Hub, r core.Revocation, state string) {
	t.Helper()
	defer func() {
		if t.Failed() {
			t.Logf("its steps are %+v", r.Steps)
		}
	}()
	testenv.Eventually(t, "it is delivered", func() bool {
		pending := hub.Revocations(core.RevocationQuery{Pending: true})
		r, _ = hub.Revocation(r.ID)
		return len(pending) == 0
	})
	if len(r.Steps) == 0 || r.Steps[0].State != state {
		t.Errorf("its first step is not %s", state)
	}
}

func TestRedisGetsEveryRevocationAndIsRefilled(t *testing.T) {
	t.Parallel()
	cache := startRedis(t)
	hub, issuer := open(t, fmt.Sprintf("revocation: {redis: {url: '%s'}}", cache.url))
	key := func(kind, name string) string { return kind + ":" + issuer.URL + "|" + name }
	revoke(t, hub, request{Issuer: issuer.URL, Session: "s"})
	revoke(t, hub, request{Issuer: issuer.URL, Organization: "a|b", Entitlement: "e", Roles: []string{"app:r"}})
	organization := revoke(t, hub, request{Issuer: issuer.URL, Organization: "a|b"})
	suspension := revoke(t, hub, request{Issuer: issuer.URL, Subject: "ann", Suspend: true})
	if err := hub.Logout(t.Context(), issuer.LogoutToken("ann", "out")); err != nil {
		t.Fatal(err)
	}
	delivered(t, hub, suspension, "done")
	right := func(ann string) {
		t.Helper()
		for _, want := range [][3]string{
			{key("session", "s"), "tokens", forever}, {key("session", "out"), "tokens", forever}, {key("subject", "ann"), "tokens", ann},
			{key("organization", "a|b"), "tokens", second(organization)}, {key("organization", "a|b"), "role:app:r", forever},
		} {
			if got := cache.field(want[0], want[1]); got != want[2] {
				t.Errorf("got %q, want %q", got, want)
			}
		}
		ttl := func(session string) time.Duration {
			return cache.TTL(t.Context(), "writ:v1:"+key("session", session)).Val()
		}
		if keys := cache.DBSize(t.Context()).Val(); keys != 5 || ttl("s") != -1 || ttl("out") < 719*time.Hour {
			t.Errorf("there are %d keys, and the sessions last %s and %s", keys, ttl("s"), ttl("out"))
		}
	}
	right(forever)

	cache.stop()
	lift(t, hub, suspension)
	testenv.Eventually(t, "the failure shows", func() bool {
		r, _ := hub.Revocation(suspension.ID)
		return strings.Contains(r.Steps[0].Problem, "redis at") && !r.Steps[0].Late
	})
	hub.Advance(61 * time.Second)
	metrics := send(handler(t, hub), testenv.AdminKey, http.MethodGet, "/metrics", "").Body.String()
	for _, want := range []string{`steps_pending{target="redis"} 1`, `steps_late{target="redis"} 1`, `steps_late{target="keycloak"} 0`} {
		if !strings.Contains(metrics, "writ_revocation_"+want) {
			t.Errorf("the metrics lack %s", want)
		}
	}
	cache.start()
	delivered(t, hub, suspension, "done")
	right(second(suspension))

	cache.FlushAll(t.Context())
	testenv.Eventually(t, "it is whole again", func() bool { return cache.field("status", "version") != "" })
	right(second(suspension))
}

// A pausedLog is a state that does something while a pass waits for it.
type pausedLog struct{ meanwhile func() }

func (l pausedLog) Refresh(context.Context) error              { l.meanwhile(); return nil }
func (pausedLog) Head() (uint64, int64)                        { return 1, 1 }
func (pausedLog) Stamp(context.Context, uint64) (int64, error) { return 1, nil }

// publish writes a table of one version, in which some subjects' tokens are dead up to that second.
func (r *ownRedis) publish(version int, meanwhile func(), subjects ...string) error {
	r.t.Helper()
	publisher, err := revocation.NewRedis(r.url, "writ:")
	if err != nil {
		r.t.Fatal(err)
	}
	defer publisher.Close() //nolint:errcheck // it has answered
	var table revocation.Table
	for _, subject := range subjects {
		entry := fmt.Appendf(nil, `{"v": 1, "version": %d, "issuer": "i", "subject": %q, "issued_until": "1970-01-01T00:00:0%[1]dZ"}`, version, subject)
		if err := table.Take(subject, entry); err != nil {
			r.t.Fatal(err)
		}
	}
	return publisher.Publish(r.t.Context(), revocation.Source{Table: &table, Log: pausedLog{meanwhile}, Logger: slog.New(slog.DiscardHandler)}, -1)
}

func TestAReplicaThatIsOvertakenUndoesNothingInRedis(t *testing.T) {
	t.Parallel()
	cache := startRedis(t)
	var later error
	err := cache.publish(1, func() { later = cache.publish(2, func() {}, "ann", "bob") }, "ann")
	got := []string{cache.field("subject:i|ann", "tokens"), cache.field("subject:i|bob", "tokens"), cache.field("status", "version")}
	if err != nil || later != nil || !slices.Equal(got, []string{"2", "2", "2"}) {
		t.Errorf("ann, bob and the status are at %q: %v, %v", got, err, later)
	}
	if err := cache.publish(1, func() { cache.FlushAll(t.Context()) }, "ann"); err == nil || cache.DBSize(t.Context()).Val() > 0 {
		t.Errorf("a pass went on after a flush: %v", err)
	}
}

func TestRedisIsFilledForAUserWhoMayNotRunInfoOrScan(t *testing.T) {
	t.Parallel()
	cache := startRedis(t)
	if err := cache.Do(t.Context(), "ACL", "SETUSER", "default", "-@dangerous", "-scan").Err(); err != nil {
		t.Fatal(err)
	}
	if err := cache.publish(1, func() {}, "ann"); err != nil || cache.field("status", "version") != "1" {
		t.Errorf("it is not whole: %v", err)
	}
}

// onRedis returns the options of a hub with a state, which publishes to a Redis.
func onRedis(t *testing.T, cache *ownRedis, issuer *issuertest.Issuer, state string) core.Options {
	o := gatetest.Options(t, manifest, gatetest.Listing("", issuer), fmt.Sprintf("revocation: {redis: {url: '%s'}}", cache.url))
	o.State = state
	return o
}

func TestRedisFollowsAStateThatWasPutBack(t *testing.T) {
	t.Parallel()
	for name, meanwhile := range map[string]func(*testing.T, *ownRedis, core.Options){
		"by an import": func(*testing.T, *ownRedis, core.Options) {},
		"and has since overtaken Redis's versions": func(t *testing.T, _ *ownRedis, o core.Options) {
			o.Config = o.Config[:bytes.Index(o.Config, []byte("revocation:"))]
			hub := gatetest.Open(t, o)
			for _, session := range []string{"1", "2", "3", "4", "5", "6", "7", "8"} {
				revoke(t, hub, request{Issuer: hub.Revocations(core.RevocationQuery{})[0].Issuer, Session: session})
			}
			_ = hub.Close()
		},
		"with the first release's keys": func(t *testing.T, cache *ownRedis, _ core.Options) {
			for _, key := range cache.Keys(t.Context(), "*|ann").Val() {
				cache.HDel(t.Context(), key, "fill", "turn", "state")
			}
			version := cache.field("status", "version")
			cache.Del(t.Context(), "writ:v1:status")
			cache.HSet(t.Context(), "writ:v1:status", "fill", "old", "version", version)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cache, issuer := startRedis(t), gatetest.Issuer(t)
			key := func(subject string) string { return "subject:" + issuer.URL + "|" + subject }
			o := onRedis(t, cache, issuer, t.TempDir())
			hub := gatetest.Open(t, o)
			suspension := revoke(t, hub, request{Issuer: issuer.URL, Subject: "ann", Suspend: true})
			delivered(t, hub, suspension, "done")
			var export bytes.Buffer
			if _, err := core.ExportState(t.Context(), o.State, &export); err != nil {
				t.Fatal(err)
			}
			lift(t, hub, suspension)
			delivered(t, hub, revoke(t, hub, request{Issuer: issuer.URL, Subject: "bob", Suspend: true}), "done")
			cache.await(key("ann"), "tokens", second(suspension))
			_ = hub.Close()

			o.State = t.TempDir()
			if _, err := core.ImportState(t.Context(), o.State, &export); err != nil {
				t.Fatal(err)
			}
			meanwhile(t, cache, o)
			gatetest.Open(t, o)
			cache.await(key("ann"), "tokens", forever)
			cache.await(key("bob"), "tokens", "")
			testenv.Eventually(t, "it is whole", func() bool { return cache.field("status", "version") != "" })
		})
	}
}

func TestAReplicaThatOutlivesAFailoverMendsRedis(t *testing.T) {
	t.Parallel()
	cache, issuer, primary := startRedis(t), gatetest.Issuer(t), testenv.StartPostgres(t)
	ann, standby := "subject:"+issuer.URL+"|ann", primary.StartStandby()
	lost := gatetest.Open(t, onRedis(t, cache, issuer, primary.URL))
	suspension := revoke(t, lost, request{Issuer: issuer.URL, Subject: "ann", Suspend: true})
	delivered(t, lost, suspension, "done")
	standby.AwaitReplayOf(primary)
	standby.Promote()

	// The key is written again by the full pass that the surviving hub begins with. Its next is far off.
	_ = lost.Close()
	cache.HSet(t.Context(), "writ:v1:"+ann, "tokens", 1)
	surviving := gatetest.Open(t, onRedis(t, cache, issuer, standby.URL))
	cache.await(ann, "tokens", forever)

	lost = gatetest.Open(t, onRedis(t, cache, issuer, primary.URL))
	lift(t, lost, suspension)
	delivered(t, lost, suspension, "done")
	_ = lost.Close()
	revoke(t, surviving, request{Issuer: issuer.URL, Session: "s"})
	cache.await(ann, "tokens", forever)
}

func TestAnotherStateRemovesNothingFromRedis(t *testing.T) {
	t.Parallel()
	cache, issuer := startRedis(t), gatetest.Issuer(t)
	for _, subject := range []string{"ann", "bob"} {
		hub := gatetest.Open(t, onRedis(t, cache, issuer, t.TempDir()))
		delivered(t, hub, revoke(t, hub, request{Issuer: issuer.URL, Subject: subject, Suspend: true}), "done")
		_ = hub.Close()
	}
	if got := cache.field("subject:"+issuer.URL+"|ann", "tokens"); got != forever {
		t.Errorf("the first state's suspension is now %q", got)
	}
}

func TestAFullRedisStopsSayingThatItIsWhole(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"noeviction", "volatile-lru", "allkeys-random"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			cache, issuer := startRedis(t), gatetest.Issuer(t)
			configure := func(name, value string) {
				t.Helper()
				if err := cache.ConfigSet(t.Context(), name, value).Err(); err != nil {
					t.Fatal(err)
				}
			}
			hub := gatetest.Open(t, onRedis(t, cache, issuer, t.TempDir()))
			if err := hub.Logout(t.Context(), issuer.LogoutToken("ann", "out")); err != nil {
				t.Fatal(err)
			}
			delivered(t, hub, revoke(t, hub, request{Issuer: issuer.URL, Subject: "ann", Suspend: true}), "done")
			configure("maxmemory-policy", policy)
			configure("maxmemory", "1")
			r := revoke(t, hub, request{Issuer: issuer.URL, Subject: "bob", Suspend: true})
			testenv.Eventually(t, "the step says why it waits", func() bool {
				r, _ = hub.Revocation(r.ID)
				return strings.Contains(r.Steps[0].Problem, "maxmemory")
			})
			if cache.field("status", "version") != "" {
				t.Error("it lacks a revocation, and says that it is whole")
			}

			configure("maxmemory", "0")
			delivered(t, hub, r, "done")
			cache.await("session:"+issuer.URL+"|out", "tokens", forever)
			cache.await("subject:"+issuer.URL+"|ann", "tokens", forever)
		})
	}
}

func TestRedisIsNotWholeWhileOthersKeysPushRevocationsOut(t *testing.T) {
	t.Parallel()
	cache, issuer := startRedis(t), gatetest.Issuer(t)
	session := "session:" + issuer.URL + "|out"
	hub := gatetest.Open(t, onRedis(t, cache, issuer, t.TempDir()))
	if err := hub.Logout(t.Context(), issuer.LogoutToken("ann", "out")); err != nil {
		t.Fatal(err)
	}
	cache.await(session, "tokens", forever)
	cache.ConfigSet(t.Context(), "maxmemory-policy", "volatile-ttl")
	cache.ConfigSet(t.Context(), "maxmemory", "8mb")
	// These outlast the session's key, so that goes first, and Redis never refuses a write.
	testenv.Eventually(t, "it stops saying that it is whole", func() bool {
		cache.Set(t.Context(), rand.Text(), make([]byte, 32<<10), 10_000*time.Hour)
		return cache.field(session, "tokens") == "" && cache.field("status", "version") == ""
	})
	cache.ConfigSet(t.Context(), "maxmemory", "0")
	testenv.Eventually(t, "it is whole again", func() bool { return cache.field("status", "version") != "" })
	if cache.field(session, "tokens") != forever {
		t.Error("it is whole without the session")
	}
}

func TestABadRedisURLIsRefusedAndNotRepeated(t *testing.T) {
	_, problems := core.Validate(t.Context(), gatetest.Options(t, manifest, "revocation: {redis: {url: 'redis://:hunter2@127.0.0.1:port'}}"))
	if err := problems.Err(); err == nil || !strings.Contains(err.Error(), "writ.yaml:2") || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v, want an error at writ.yaml:2, without the password", err)
	}
}
