package bench

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/writ/writ/internal/testenv"
)

// A server is a process that is being measured.
type server struct {
	url string
	// pid is 0 for one that the benchmark did not start.
	pid  int
	stop func()
}

func freeAddress() string {
	s := httptest.NewServer(nil)
	s.Close()
	return strings.TrimPrefix(s.URL, "http://")
}

// start runs a program until it is stopped or the benchmark ends, and waits for a path to answer.
func start(b *testing.B, address, readyPath, program string, args ...string) server {
	b.Helper()
	log, err := os.Create(filepath.Join(b.TempDir(), "output"))
	must(b, err)
	defer log.Close()
	cmd := exec.Command(program, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), "WRIT_ADMIN_KEY="+testenv.AdminKey), log, log
	must(b, cmd.Start())
	ended := make(chan struct{})
	go func() { _ = cmd.Wait(); close(ended) }()
	s := server{url: "http://" + address, pid: cmd.Process.Pid, stop: func() { _ = cmd.Process.Signal(syscall.SIGTERM); <-ended }}
	b.Cleanup(s.stop)
	for deadline := time.Now().Add(5 * time.Minute); ; time.Sleep(5 * time.Millisecond) {
		if status, _ := send(http.MethodGet, s.url+readyPath, "", ""); status == http.StatusOK {
			return s
		}
		select {
		case <-ended:
		default:
			if time.Now().Before(deadline) {
				continue
			}
		}
		output, _ := os.ReadFile(log.Name())
		b.Fatalf("%s did not start:\n%.2000s", program, output)
	}
}

// startWrit serves a folder, with its decision log on.
func startWrit(b *testing.B, dir string) server {
	b.Helper()
	address := freeAddress()
	return start(b, address, "/readyz", testenv.Binary(b), "serve", "-d", dir, "--listen", address)
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// folder writes files, given as names and contents in turn.
func folder(b *testing.B, files ...string) string {
	b.Helper()
	dir := b.TempDir()
	for i := 0; i < len(files); i += 2 {
		must(b, os.MkdirAll(filepath.Dir(filepath.Join(dir, files[i])), 0o700))
		must(b, os.WriteFile(filepath.Join(dir, files[i]), []byte(files[i+1]), 0o600))
	}
	return dir
}

const jsonType = "application/json"

func send(method, url, contentType, body string, headers ...string) (status int, answer []byte) {
	r, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return 0, []byte(err.Error())
	}
	r.Header.Set("Content-Type", contentType)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		return 0, []byte(err.Error())
	}
	defer response.Body.Close()
	answer, _ = io.ReadAll(response.Body)
	return response.StatusCode, answer
}

func post(b *testing.B, url, body string, headers ...string) []byte {
	b.Helper()
	status, answer := send(http.MethodPost, url, jsonType, body, headers...)
	if status/100 != 2 {
		b.Fatalf("%s answered %d: %.500s", url, status, answer)
	}
	return answer
}

var residentLine = regexp.MustCompile(`VmRSS:\s+(\d+) kB`)

// residentMB is the memory of a process and its children.
func residentMB(pid int) (mb float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if m := residentLine.FindSubmatch(status); m != nil {
		kb, _ := strconv.Atoi(string(m[1]))
		mb = float64(kb) * 1024 / 1e6
	}
	all, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range all {
		if status, _ := os.ReadFile(path); pid != 0 && bytes.Contains(status, fmt.Appendf(nil, "\nPPid:\t%d\n", pid)) {
			child, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			mb += residentMB(child)
		}
	}
	return mb
}
