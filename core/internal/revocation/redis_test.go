package revocation_test

import (
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/internal/revocation"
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
		r, _ = hub.Revocation(r.ID)
		return len(hub.Revocations(core.RevocationQuery{Pending: true})) == 0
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

func TestAReplicaThatIsBehindUndoesNothingInRedis(t *testing.T) {
	t.Parallel()
	cache := startRedis(t)
	publisher, err := revocation.NewRedis(cache.url, "writ:")
	if err != nil {
		t.Fatal(err)
	}
	defer publisher.Close() //nolint:errcheck // the test is over
	for _, version := range []int{2, 1} {
		var table revocation.Table
		err := table.Take("id", fmt.Appendf(nil, `{"v": 1, "version": %d, "issuer": "i", "subject": "s", "issued_until": "1970-01-01T00:00:0%[1]dZ"}`, version))
		if err == nil {
			err = publisher.Publish(t.Context(), &table, -1)
		}
		if tokens, reached := cache.field("subject:i|s", "tokens"), cache.field("status", "version"); err != nil || tokens != "2" || reached != "2" {
			t.Errorf("after version %d Redis has %s and %s: %v", version, tokens, reached, err)
		}
	}
}

func TestABadRedisURLIsRefusedAndNotRepeated(t *testing.T) {
	_, problems := core.Validate(t.Context(), gatetest.Options(t, manifest, "revocation: {redis: {url: 'redis://:hunter2@127.0.0.1:port'}}"))
	if err := problems.Err(); err == nil || !strings.Contains(err.Error(), "writ.yaml:2") || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}
