package identity_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

// oneFetch is the requests for discovery and for the keys.
const oneFetch = 2

func TestConcurrentChecksShareOneFetch(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", timeout: 1m", issuer)))
	var all sync.WaitGroup
	for i := range 50 {
		all.Go(func() { hub.Expect("a first token", read(issuer.Token(fmt.Sprint("user", i))), allowed) })
	}
	all.Wait()
	if issuer.Requests() != oneFetch {
		t.Errorf("the issuer had %d requests", issuer.Requests())
	}
}

func TestANewKeyWorksAtOnceAndUnknownKeysAreRateLimited(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", timeout: 1m", issuer)))
	hub.Expect("the first key", read(issuer.Token("ann")), allowed)
	issuer.Rotate()
	hub.Expect("the second key", read(issuer.Token("ann")), allowed)

	start, before := time.Now(), issuer.Requests()
	for i := range 200 {
		hub.Expect("an unknown key", read(issuer.Sign(claims{"kid": fmt.Sprint(i)}, claims{"sub": "ann"})), invalid)
	}
	if fetches, most := (issuer.Requests()-before)/oneFetch, 1+int(time.Since(start)/(2*time.Second)); fetches > most {
		t.Errorf("unknown keys caused %d fetches, want at most %d", fetches, most)
	}
	issuer.Rotate()
	hub.Await("the third key", read(issuer.Token("ann")), allowed)
}

func TestACachedTokenDiesWithItsKey(t *testing.T) {
	for name, notice := range map[string]func(hub *gatetest.Hub, old, newer string){
		"when the keys run out":  func(hub *gatetest.Hub, _, _ string) { hub.Advance(5 * time.Minute) },
		"when a new key is seen": func(hub *gatetest.Hub, _, newer string) { hub.Expect("the new key", read(newer), allowed) },
		"when they are renewed": func(hub *gatetest.Hub, old, _ string) {
			hub.Advance(151 * time.Second)
			hub.Await("", read(old), invalid)
		},
		"when the clock went back": func(hub *gatetest.Hub, _, _ string) { hub.Advance(-6 * time.Minute) },
	} {
		issuer := gatetest.Issuer(t)
		hub := gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", timeout: 1m", issuer)))
		old := issuer.Token("ann", claims{"iat": nil})
		hub.Expect(name, read(old), allowed)
		issuer.Rotate()
		issuer.RemoveOldKeys()
		notice(hub, old, issuer.Token("ann"))
		hub.Expect(name, read(old), invalid)
	}
}

func TestAnOutageFailsChecksOnlyOnceTheKeysRunOut(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", timeout: 1m", issuer)))
	r := read(issuer.Token("ann"))
	hub.Expect("before", r, allowed)
	issuer.Intercept(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) }))
	hub.Expect("with cached keys", read(issuer.Token("bob")), allowed)

	hub.Advance(5 * time.Minute)
	start, before := time.Now(), issuer.Requests()
	for range 100 {
		hub.Expect("with none", r, unavailable)
	}
	if tries, most := issuer.Requests()-before, 1+int(time.Since(start)/time.Second); tries > most {
		t.Errorf("a failing issuer was tried %d times, want at most %d", tries, most)
	}
	issuer.Intercept(nil)
	hub.Await("after", r, allowed)
}

func TestAWrongAnswerFromAnIssuerIsAFailure(t *testing.T) {
	issuer, other := gatetest.Issuer(t), gatetest.Issuer(t)
	answer := func(format string, args ...any) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintf(w, format, args...) })
	}
	for name, handler := range map[string]http.Handler{
		"not found":         http.NotFoundHandler(),
		"a redirect":        http.RedirectHandler(other.URL+"/.well-known/openid-configuration", http.StatusFound),
		"a web page":        answer("<html>"),
		"another's name":    answer(`{"issuer": %q, "jwks_uri": %q}`, other.URL, other.URL+"/keys"),
		"no place for keys": answer(`{"issuer": %q}`, issuer.URL),
		"no list of keys":   answer(`{"issuer": %q, "jwks_uri": %[1]q}`, issuer.URL),
		"too much":          answer(`{"issuer": %q, "jwks_uri": %[1]q, "keys": [], "x": %q}`, issuer.URL, strings.Repeat("x", 1<<20)),
	} {
		issuer.Intercept(handler)
		gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", timeout: 1m", issuer))).Expect(name, read(issuer.Token("ann")), unavailable)
	}
	if other.Requests() > 0 {
		t.Error("an unlisted server was contacted")
	}
}

func TestAHungIssuerHoldsUpOnlyItsOwnTokens(t *testing.T) {
	hung, healthy := gatetest.Issuer(t), gatetest.Issuer(t)
	hung.Intercept(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
	hub := gatetest.Open(t, gatetest.Options(t, open, fmt.Sprintf(
		"issuers: [{url: '%s', audience: app, timeout: 100ms}, {url: '%s', audience: app, timeout: 1m}]", hung.URL, healthy.URL)))
	var batch []envelope.Request
	for i := range 20 {
		batch = append(batch, read(hung.Token(fmt.Sprint(i))), read(healthy.Token(fmt.Sprint(i))))
	}
	for i, e := range hub.CheckBatch(t.Context(), batch) {
		if want := []string{unavailable, allowed}[i%2]; testenv.Valid(t, e).Reason != want {
			t.Errorf("request %d: got %s, want %s", i, e.Reason, want)
		}
	}
}

func TestABatchAsksAllOfItsIssuersAtOnce(t *testing.T) {
	first, second := gatetest.Issuer(t), gatetest.Issuer(t)
	// Each answers only once the other has been asked.
	asked := []chan struct{}{make(chan struct{}), make(chan struct{})}
	meet := func(i int) http.Handler {
		arrive := sync.OnceFunc(func() { close(asked[i]) })
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			arrive()
			select {
			case <-asked[1-i]:
				w.WriteHeader(http.StatusTeapot)
			case <-r.Context().Done():
			}
		})
	}
	first.Intercept(meet(0))
	second.Intercept(meet(1))
	hub := gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", timeout: 20s", first, second)))
	for _, e := range hub.CheckBatch(t.Context(), []envelope.Request{read(first.Token("ann")), read(second.Token("ann"))}) {
		if !strings.Contains(testenv.Valid(t, e).Message, "teapot") {
			t.Errorf("the issuers were asked in turn: %s", e.Message)
		}
	}
}
