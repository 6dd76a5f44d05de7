//go:build linux

package soak

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/writ/writ/internal/testenv"
)

// A service is something that the hub depends on. Each method returns what undoes it.
type service interface {
	kill() (restart func())
	freeze() (thaw func())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func freePort(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, listener.Close())
	return strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
}

// A daemon is a server that the test runs, in a process group of its own.
type daemon struct {
	t       *testing.T
	command []string
	env     []string
	up      func() bool
	output  string
	pid     int
	ended   chan struct{}
}

func startDaemon(t *testing.T, up func() bool, env []string, command ...string) *daemon {
	t.Helper()
	d := &daemon{t: t, command: command, env: env, up: up, output: filepath.Join(t.TempDir(), "output")}
	t.Cleanup(func() { d.kill() })
	d.start()
	return d
}

func (d *daemon) start() {
	output, err := os.Create(d.output)
	must(d.t, err)
	defer output.Close()
	cmd := exec.Command(d.command[0], d.command[1:]...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = filepath.Dir(d.output), append(os.Environ(), d.env...), output, output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	must(d.t, cmd.Start())
	ended := make(chan struct{})
	d.pid, d.ended = cmd.Process.Pid, ended
	go func() { _ = cmd.Wait(); close(ended) }()
	for deadline := time.Now().Add(5 * time.Minute); !d.up(); time.Sleep(50 * time.Millisecond) {
		if !d.running() || time.Now().After(deadline) {
			text, _ := os.ReadFile(d.output)
			d.t.Fatalf("%s did not start:\n%s", d.command[0], text[max(0, len(text)-4000):])
		}
	}
}

func (d *daemon) running() bool {
	select {
	case <-d.ended:
		return false
	default:
		return d.pid != 0
	}
}

func (d *daemon) signal(s syscall.Signal) {
	if d.running() {
		must(d.t, syscall.Kill(-d.pid, s))
	}
}

func (d *daemon) kill() func() {
	d.signal(syscall.SIGKILL)
	if d.pid != 0 {
		<-d.ended
	}
	return d.start
}

func (d *daemon) freeze() func() {
	d.signal(syscall.SIGSTOP)
	return func() { d.signal(syscall.SIGCONT) }
}

func serves(address string) func() bool {
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 10 * time.Second}
	return func() bool {
		response, err := client.Get(address)
		if err != nil {
			return false
		}
		defer response.Body.Close()
		return response.StatusCode == http.StatusOK
	}
}

// startOpenFGA keeps its stores in memory, so it comes back from a kill with none.
func startOpenFGA(t *testing.T) (service, string) {
	address := "127.0.0.1:" + freePort(t)
	return startDaemon(t, serves("http://"+address+"/healthz"), nil, testenv.Tool(t, "openfga"), "run", "--http-addr", address,
		"--grpc-addr", "127.0.0.1:"+freePort(t), "--metrics-enabled=false", "--playground-enabled=false", "--log-level", "error"), "http://" + address
}

func startRedis(t *testing.T) (service, string) {
	port := freePort(t)
	up := func() bool {
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		return err == nil && conn.Close() == nil
	}
	// Debian's redis-server is a link to a program that goes by the name it is called by.
	link := filepath.Join(t.TempDir(), "redis-server")
	must(t, os.Symlink(testenv.Tool(t, "redis-server"), link))
	return startDaemon(t, up, nil, link, "--bind", "127.0.0.1", "--port", port, "--save", "", "--appendonly", "yes"), "redis://127.0.0.1:" + port
}

// startKeycloak runs a copy of the installation, since a start with another database
// rewrites files that the shared Keycloak has open. The database is a file in the copy.
func startKeycloak(t *testing.T) (service, *testenv.Realm) {
	installed := os.Getenv("WRIT_TEST_KEYCLOAK_HOME")
	if installed == "" {
		t.Fatal("WRIT_TEST_KEYCLOAK_HOME is not set: run make soak")
	}
	home, port := filepath.Join(t.TempDir(), "keycloak"), freePort(t)
	must(t, os.CopyFS(home, os.DirFS(installed)))
	must(t, os.RemoveAll(filepath.Join(home, "data")))
	address := "http://127.0.0.1:" + port
	env := []string{"KC_BOOTSTRAP_ADMIN_USERNAME=" + testenv.KeycloakAdmin, "KC_BOOTSTRAP_ADMIN_PASSWORD=" + testenv.KeycloakPassword,
		"JAVA_OPTS_KC_HEAP=-Xms256m -Xmx2g"}
	d := startDaemon(t, serves(address+"/realms/master"), env,
		filepath.Join(home, "bin", "kc.sh"), "start-dev", "--db=dev-file", "--http-host=127.0.0.1", "--http-port="+port)
	t.Setenv("WRIT_TEST_KEYCLOAK", address)
	return d, testenv.NewRealm(t)
}

// A proxy stands in front of a server that is not the test's to kill.
type proxy struct {
	cut     atomic.Bool
	stalled atomic.Pointer[chan struct{}]
}

func startProxy(t *testing.T, to string) (service, string) {
	target, err := url.Parse(to)
	must(t, err)
	p, forward := &proxy{}, httputil.NewSingleHostReverseProxy(target)
	forward.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) }
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if thawed := p.stalled.Load(); thawed != nil {
			<-*thawed
		}
		if p.cut.Load() {
			panic(http.ErrAbortHandler)
		}
		forward.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	return p, server.URL
}

func (p *proxy) kill() func() {
	p.cut.Store(true)
	return func() { p.cut.Store(false) }
}

func (p *proxy) freeze() func() {
	thawed := make(chan struct{})
	p.stalled.Store(&thawed)
	return func() { close(thawed) }
}

// database is a PostgreSQL of the test's own.
type database struct {
	*testenv.OwnPostgres
	t       *testing.T
	pidFile string
}

func startDatabase(t *testing.T) database {
	d := database{OwnPostgres: testenv.StartPostgres(t), t: t}
	conn, err := pgx.Connect(t.Context(), d.URL)
	must(t, err)
	must(t, conn.QueryRow(t.Context(), "SELECT current_setting('data_directory') || '/postmaster.pid'").Scan(&d.pidFile))
	must(t, conn.Close(context.Background()))
	return d
}

func (d database) kill() func() { d.Crash(); return d.Start }

// freeze stops the postmaster first, so that it neither starts nor reaps a child meanwhile.
func (d database) freeze() func() {
	text, err := os.ReadFile(d.pidFile)
	must(d.t, err)
	first, _, _ := strings.Cut(string(text), "\n")
	postmaster, err := strconv.Atoi(first)
	must(d.t, err)
	must(d.t, syscall.Kill(postmaster, syscall.SIGSTOP))
	stopped := append(children(postmaster), postmaster)
	signal := func(s syscall.Signal) {
		for _, pid := range stopped {
			_ = syscall.Kill(pid, s) // a child may have ended
		}
	}
	signal(syscall.SIGSTOP)
	return func() { signal(syscall.SIGCONT) }
}

// status returns the number that begins a field of a process's status, or 0 if it has gone.
func status(pid int, field string) (n int) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(text), "\n"+field+":")
	_, _ = fmt.Sscan(rest, &n)
	return n
}

func children(parent int) (pids []int) {
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil && status(pid, "PPid") == parent {
			pids = append(pids, pid)
		}
	}
	return pids
}

// pluginOf returns the hub's child that serves an engine, or 0.
func pluginOf(hub int, engine string) int {
	for _, pid := range children(hub) {
		if words, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); bytes.HasSuffix(words, []byte("\x00plugin\x00"+engine+"\x00")) {
			return pid
		}
	}
	return 0
}
