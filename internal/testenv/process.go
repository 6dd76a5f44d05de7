package testenv

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/writ/writ/envelope"
)

// AdminKey is the WRIT_ADMIN_KEY of every Hub.
const AdminKey = "the-admin-key-of-the-tests"

// Eventually waits for a condition, for longer than a loaded machine needs.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting until %s", what)
		}
	}
}

// A Hub is a running "writ serve".
type Hub struct {
	URL     string
	Process *os.Process
	// Client sends its requests.
	Client *http.Client
	// Wait returns how the process ended.
	Wait func() error

	t testing.TB
}

// Serve starts "writ serve" on a free loopback port, with more arguments. It is killed when the test ends.
func Serve(t testing.TB, args ...string) *Hub { t.Helper(); return ServeWith(t, nil, args...) }

// ServeWith is Serve with more environment variables.
func ServeWith(t testing.TB, env []string, args ...string) *Hub {
	t.Helper()
	dir := t.TempDir()
	log, err := os.Create(filepath.Join(dir, "stderr"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd := exec.Command(Binary(t), append([]string{"serve", "--listen", "127.0.0.1:0"}, args...)...)
	cmd.Env, cmd.Stderr = slices.Concat(os.Environ(), []string{"WRIT_ADMIN_KEY=" + AdminKey, "WRIT_LOG_DIR=" + dir}, env), log
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	h := &Hub{t: t, Process: cmd.Process, Wait: sync.OnceValue(cmd.Wait), Client: &http.Client{Transport: &http.Transport{}, Timeout: 2 * time.Minute}}
	t.Cleanup(func() {
		h.Kill()
		if t.Failed() {
			text, _ := os.ReadFile(log.Name())
			t.Logf("the log of %s ends:\n%s", h.URL, text[max(0, len(text)-4000):])
		}
	})
	first, _ := bufio.NewReader(stdout).ReadString('\n')
	var listening bool
	h.URL, listening = strings.CutPrefix(strings.TrimSpace(first), "listening on ")
	if !listening {
		t.Fatalf("writ serve did not start: %q", first)
	}
	return h
}

// Kill ends the hub with SIGKILL.
func (h *Hub) Kill() {
	_ = h.Process.Kill() // it may have ended already
	_ = h.Wait()
	h.Client.CloseIdleConnections()
}

// Send makes a request with the admin key. The status is 0 if there was no whole answer.
func (h *Hub) Send(method, path, body string) (status int, answer []byte) {
	request, err := http.NewRequestWithContext(context.Background(), method, h.URL+path, strings.NewReader(body))
	if err != nil {
		return 0, []byte(err.Error())
	}
	request.Header.Set("Authorization", "Bearer "+AdminKey)
	response, err := h.Client.Do(request)
	if err == nil {
		defer response.Body.Close()
		answer, err = io.ReadAll(response.Body)
	}
	if err != nil {
		return 0, []byte(err.Error())
	}
	return response.StatusCode, answer
}

// Must is Send for a request that has to be answered with 200.
func (h *Hub) Must(method, path, body string) []byte {
	h.t.Helper()
	status, answer := h.Send(method, path, body)
	if status != http.StatusOK {
		h.t.Fatalf("%s %s: %d %s", method, path, status, answer)
	}
	return answer
}

// Check asks for a decision.
func (h *Hub) Check(request string) envelope.DecisionEnvelope {
	h.t.Helper()
	return Envelope(h.t, h.Must(http.MethodPost, "/v1/check", request))
}
