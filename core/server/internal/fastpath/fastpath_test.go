package fastpath

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

const patient = time.Minute

// A rig is a server on a socket file, of which a fuzzer cannot run out as it would of ports.
type rig struct {
	*http.Server
	address string
	fast    *Listener
}

func start(t testing.TB, withFastPath bool, handler http.HandlerFunc, adjust ...func(*http.Server)) *rig {
	t.Helper()
	dir, err := os.MkdirTemp("", "fastpath") // t.TempDir is too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	r := &rig{address: filepath.Join(dir, "s"), Server: &http.Server{
		Handler: handler, ErrorLog: log.New(io.Discard, "", 0),
		ReadHeaderTimeout: patient, ReadTimeout: patient, WriteTimeout: patient, IdleTimeout: patient,
	}}
	for _, change := range adjust {
		change(r.Server)
	}
	listener, err := net.Listen("unix", r.address)
	if err != nil {
		t.Fatal(err)
	}
	if withFastPath {
		r.fast = Listen(listener, r.Server, func(path string) bool { return path != "/other" })
		listener = r.fast
	}
	go func() { _ = r.Serve(listener) }()
	t.Cleanup(func() { _ = r.Close() })
	return r
}

type client struct {
	*net.UnixConn
	in *bufio.Reader
}

func (r *rig) dial(t testing.TB, text string) client {
	t.Helper()
	conn, err := net.Dial("unix", r.address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(patient / 2))
	c := client{conn.(*net.UnixConn), bufio.NewReader(conn)}
	c.send(text)
	return c
}

func (c client) send(text string) { _, _ = io.WriteString(c, text) }

// next returns the next response, and whether the fast path gave it. It is "" once the server has closed.
func (c client) next(t testing.TB) (text string, byFastPath bool) {
	t.Helper()
	response, err := http.ReadResponse(c.in, nil)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the server neither answered nor closed")
	} else if err != nil {
		return "", false
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return fmt.Sprintf("%s %q %s", response.Status, response.Header["X-Request-Id"], body), response.Header.Get("X-Fast-Path") == "true"
}

// echo shows all that a handler could go by.
func echo(w http.ResponseWriter, r *http.Request) {
	_, byFastPath := w.(*response)
	w.Header().Set("X-Fast-Path", fmt.Sprint(byFastPath))
	w.Header()["X-Request-Id"] = r.Header["X-Request-Id"]
	var body []byte
	var err error
	switch r.URL.Path {
	case "/empty":
		w.WriteHeader(http.StatusNoContent)
	case "/unread":
		w.WriteHeader(http.StatusUnauthorized)
	default:
		body, err = io.ReadAll(r.Body)
	}
	if r.Method != http.MethodHead {
		fmt.Fprintf(w, "%q %q %q %q %q %d %q %v", r.Method, r.RequestURI, r.URL, r.Host, r.Header, r.ContentLength, body, err)
	}
}

func post(path, body string, headers ...string) string {
	lines := append([]string{"POST " + path + " HTTP/1.1", "Host: hub", fmt.Sprint("Content-Length: ", len(body))}, headers...)
	return strings.Join(lines, "\r\n") + "\r\n\r\n" + body
}

// conversations has, for what a client sends, how many of its requests the fast path answers.
func conversations() map[string]int {
	plain := post("/v1/check", "{}")
	all := map[string]int{
		plain + plain + plain:                                   3,
		plain + "\r\n" + plain:                                  2,
		plain + "\r\n\r\n\r\n" + plain:                          1,
		plain + post("/other", "{}") + plain:                    1,
		plain + "GET / HTTP/1.1\r\nHost: hub\r\n\r\n":           1,
		post("/unread", plain) + plain:                          2,
		post("/empty", plain) + plain:                           2,
		post("/v1/check", plain):                                1,
		post("/v1/check", strings.Repeat("x", 9000)) + plain:    2,
		post("/v1/check", strings.Repeat("x", largestBody+1)):   0,
		post("/v1/check", "") + plain:                           0,
		plain[:len(plain)-1]:                                    1,
		plain[:30]:                                              0,
		"\r\n" + plain:                                          0,
		strings.ReplaceAll(plain, "\r\n", "\n"):                 0,
		strings.Replace(plain, "hub\r\n", "hub\n", 1):           0,
		strings.Replace(plain, "1.1", "1.0", 1):                 0,
		strings.Replace(plain, "Host: hub\r\n", "", 1):          0,
		strings.Replace(plain, "hub", "h b", 1):                 0,
		strings.Replace(plain, ": 2", ": +2", 1):                0,
		strings.Replace(plain, ": 2", ": 2, 2", 1):              0,
		strings.Replace(plain, ": 2", ":\t02 ", 1):              1,
		post("/a", "{}", "Authorization: Bearer k") + plain:     2,
		post("/a", "{}", "x-request-id: 1", "X-REQUEST-ID:  é"): 1,
		post("/a", "{}", "A: 1", "B: 2", "A: 3", "C:"):          1,
		post("/a", "{}", "connection: keep-alive"):              1,
		"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n":                      0,
		"\x16\x03\x01":                                          0,
	}
	for _, path := range []string{"/v1/check?a=1", "/v1/%63heck", "/a b", "/é", "http://hub/v1/check"} {
		all[post(path, "{}")+plain] = 0
	}
	for _, header := range []string{
		"Transfer-Encoding: chunked", "transfer-encoding: identity", "Transfer-Encoding : chunked", "Content-Length: 5", "Content-Length: 0", "Host: other",
		"Expect: 100-continue", "Connection: close", "Connection: \u212aeep-alive", "Upgrade: h2c", " folded", "A: b\rc", "A: \x00", "no colon", ": nameless",
		"A: b\nTransfer-Encoding: chunked", "Cookie: " + strings.Repeat("c", bufferSize),
	} {
		all[post("/v1/check", "0\r\n\r\n", header)+plain] = 0
	}
	return all
}

// converse sends text in pieces of a size, and returns all the responses.
func (r *rig) converse(t testing.TB, text string, piece int) (responses []string, byFastPath int) {
	c := r.dial(t, "")
	defer func() { _ = c.Close() }()
	go func() {
		for part := range slices.Chunk([]byte(text), piece) {
			c.send(string(part))
		}
		_ = c.CloseWrite()
	}()
	for {
		response, fast := c.next(t)
		if response == "" {
			return responses, byFastPath
		}
		responses = append(responses, response)
		if fast {
			byFastPath++
		}
	}
}

func TestTheFastPathTakesOnlyTheSimplestRequests(t *testing.T) {
	r := start(t, true, echo)
	for text, want := range conversations() {
		if responses, got := r.converse(t, text, 1<<20); got != want {
			t.Errorf("%.200q: the fast path answered %d, want %d: %.300q", text, got, want, responses)
		}
	}
}

func FuzzTheFastPathReadsAndAnswersAsNetHTTPDoes(f *testing.F) {
	for text := range conversations() {
		f.Add(text, uint16(1<<16-1))
		f.Add(text, uint16(len(text)/200))
	}
	f.Add(post("/", "{}")+"x", uint16(0))
	fast, stock := start(f, true, echo), start(f, false, echo)
	f.Fuzz(func(t *testing.T, text string, piece uint16) {
		got, _ := fast.converse(t, text, int(piece)+1)
		want, _ := stock.converse(t, text, int(piece)+1)
		// Of a last request under four bytes, net/http says nothing after its own
		// answer, and refuses it on a connection that it has just been given.
		if n := len(want); n > 0 && len(got) == n+1 && got[n] == "400 Bad Request [] 400 Bad Request" {
			got = got[:n]
		}
		if !slices.Equal(got, want) {
			t.Errorf("%.300q:\n got %.500q\nwant %.500q", text, got, want)
		}
	})
}

// held is a handler that waits to be let go, or for its context to end, and says which.
type held struct {
	entered, release, cancelled chan struct{}
}

func hold() held {
	return held{make(chan struct{}, 2), make(chan struct{}), make(chan struct{}, 2)}
}

func (h held) serve(w http.ResponseWriter, r *http.Request) {
	echo(w, r)
	if r.URL.Path != "/held" {
		return
	}
	h.entered <- struct{}{}
	select {
	case <-h.release:
	case <-r.Context().Done():
		h.cancelled <- struct{}{}
	}
}

func TestARequestEndsWhenItsClientHasGone(t *testing.T) {
	h := hold()
	c := start(t, true, h.serve).dial(t, post("/a", "{}"))
	c.next(t)
	time.Sleep(2 * hangupDelay) // so that the timer has fired with no request to watch
	c.send(post("/held", "{}"))
	<-h.entered
	_ = c.Close()
	<-h.cancelled
}

func TestWatchingForAHangupLosesNoRequest(t *testing.T) {
	for _, early := range []bool{true, false} {
		h := hold()
		c := start(t, true, h.serve).dial(t, post("/held", "first"))
		<-h.entered
		time.Sleep(2 * hangupDelay)
		if early {
			c.send(post("/a", "second"))
			time.Sleep(hangupDelay)
		}
		close(h.release)
		first, _ := c.next(t)
		if !early {
			c.send(post("/a", "second"))
		}
		if second, byFastPath := c.next(t); !strings.Contains(first, `"first"`) || !strings.Contains(second, `"second"`) || !byFastPath || len(h.cancelled) > 0 {
			t.Errorf("got %s and %s, with %d cancelled; want first and second from the fast path, with none cancelled", first, second, len(h.cancelled))
		}
	}
}

func TestASlowClientIsCutOff(t *testing.T) {
	const short = 300 * time.Millisecond
	plain := post("/a", "{}")
	for name, c := range map[string]struct {
		text   string
		adjust func(*http.Server)
	}{
		"silent":          {"", func(s *http.Server) { s.ReadHeaderTimeout = short }},
		"a second head":   {plain + plain[:20], func(s *http.Server) { s.ReadHeaderTimeout = short }},
		"a body":          {plain[:len(plain)-1], func(s *http.Server) { s.ReadTimeout = short }},
		"an unwanted one": {strings.TrimSuffix(post("/unread", "{}"), "}"), func(s *http.Server) { s.ReadTimeout = short }},
		"idle":            {plain, func(s *http.Server) { s.IdleTimeout = short }},
	} {
		t.Run(name, func(t *testing.T) {
			if _, err := io.ReadAll(start(t, true, echo, c.adjust).dial(t, c.text)); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Error("the connection stayed open")
			}
		})
	}
}

func TestAClientThatDoesNotReadIsCutOff(t *testing.T) {
	h := hold()
	r := start(t, true, func(w http.ResponseWriter, r *http.Request) {
		context.AfterFunc(r.Context(), func() { close(h.cancelled) })
		_, _ = w.Write(make([]byte, 16<<20))
	}, func(s *http.Server) { s.WriteTimeout = 100 * time.Millisecond })
	r.dial(t, post("/a", "{}"))
	<-h.cancelled
}

func TestShutdownAnswersWhatIsInProgressAndClosesTheRest(t *testing.T) {
	h := hold()
	r := start(t, true, h.serve)
	resting, working := r.dial(t, post("/a", "{}")), r.dial(t, post("/held", "{}"))
	resting.next(t)
	<-h.entered
	if err := r.fast.Close(); err != nil {
		t.Fatal(err)
	}
	if response, _ := resting.next(t); response != "" {
		t.Errorf("an idle connection got %s, want it closed", response)
	}
	close(h.release)
	if err := r.fast.Drain(t.Context()); err != nil {
		t.Error(err)
	}
	if all, _ := io.ReadAll(working); !strings.HasPrefix(string(all), "HTTP/1.1 200 OK\r\n") || !strings.Contains(string(all), "Connection: close\r\n") {
		t.Errorf("the request in progress got %q, want 200 with Connection: close", all)
	}
}

func TestDrainCutsOffWhatOutlastsIt(t *testing.T) {
	h := hold()
	r := start(t, true, h.serve)
	c := r.dial(t, post("/held", "{}"))
	<-h.entered
	_ = r.fast.Close()
	over, cancel := context.WithCancel(t.Context())
	cancel()
	if err := r.fast.Drain(over); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want %v", err, context.Canceled)
	}
	<-h.cancelled
	if response, _ := c.next(t); response != "" {
		t.Errorf("got %s, want the connection closed", response)
	}
}

func TestAPanicEndsOnlyItsConnectionAndSendsNothing(t *testing.T) {
	r := start(t, true, func(w http.ResponseWriter, r *http.Request) {
		echo(w, r)
		if r.URL.Path == "/panic" {
			panic("half done")
		}
	})
	if response, _ := r.dial(t, post("/panic", "{}")).next(t); response != "" {
		t.Errorf("got %s, want the connection closed", response)
	}
	if _, byFastPath := r.dial(t, post("/a", "{}")).next(t); !byFastPath {
		t.Error("the fast path no longer answers")
	}
}
