package bench

import (
	"bytes"
	"cmp"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/writ/writ/internal/testenv"
)

var runTime = flag.Duration("run-time", 3*time.Second, "how long each of the three runs lasts")

const (
	runs        = 3
	connections = 32
	// verified is how many decisions of each contender are compared with the right answers before it is timed.
	verified = 1000
)

// A call is one HTTP request, with the right answer to each check in it.
type call struct {
	path, body string
	want       []bool
}

// A contender is one way to serve a workload.
type contender struct {
	name string
	server
	contentType string
	calls       []call
	// decisions finds each decision in an answer, and its first group matches in an allow.
	decisions *regexp.Regexp
	// deniesByStatus is set where a deny is not a 200.
	deniesByStatus bool
}

type figures struct {
	name     string
	rate     float64
	p50, p99 time.Duration
	memory   float64
}

// results has the figures of all that has been measured, and verdicts how the targets fared.
type results struct {
	rows     []figures
	verdicts []string
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// compare checks the contenders' answers, warms them up, and then times them in
// turn, so that a drift in the machine's speed falls on all alike.
func (r *results) compare(b *testing.B, contenders ...contender) {
	b.Helper()
	files := make([]string, len(contenders))
	for i := range contenders {
		c := &contenders[i]
		c.contentType = cmp.Or(c.contentType, jsonType)
		c.verify(b)
		var lines strings.Builder
		for _, call := range c.calls {
			fmt.Fprintf(&lines, "%s\t%s\t%s\n", call.path, c.contentType, call.body)
		}
		files[i] = filepath.Join(folder(b, "calls", lines.String()), "calls")
	}
	all := make([][]figures, len(contenders))
	for round := range runs + 1 {
		for i, c := range contenders {
			if f := c.load(b, files[i], round); round > 0 {
				all[i] = append(all[i], f)
			}
		}
	}
	for i, c := range contenders {
		var rates []float64
		var p50s, p99s []time.Duration
		for _, f := range all[i] {
			rates, p50s, p99s = append(rates, f.rate), append(p50s, f.p50), append(p99s, f.p99)
		}
		// A failed check is a quick 200, which must not be counted as speed.
		_, metrics := send(http.MethodGet, c.url+"/metrics", "", "")
		failed := regexp.MustCompile(`(?m)^writ_decision_failures_total\S* [1-9].*`).FindAll(metrics, -1)
		// wrk hangs up on what is in flight when a run ends.
		failed = slices.DeleteFunc(failed, func(line []byte) bool { return bytes.Contains(line, []byte("request_cancelled")) })
		if len(failed) > 0 {
			b.Errorf("%s: some checks failed under load: %s", c.name, failed)
		}
		r.rows = append(r.rows, figures{c.name, median(rates), median(p50s), median(p99s), all[i][runs-1].memory})
	}
}

func (c *contender) verify(b *testing.B) {
	b.Helper()
	for i, seen := 0, 0; seen < verified && c.decisions != nil; i++ {
		call := c.calls[i]
		status, answer := send(http.MethodPost, c.url+call.path, c.contentType, call.body)
		var got []bool
		for _, m := range c.decisions.FindAllSubmatch(answer, -1) {
			got = append(got, len(m[1]) > 0)
		}
		seen += len(call.want)
		if !slices.Equal(got, call.want) {
			b.Fatalf("%s: %.300s gave %d %.300s, want %v", c.name, call.body, status, answer, call.want)
		}
	}
}

// load makes one run. Each round starts at another place in the calls.
func (c *contender) load(b *testing.B, file string, round int) figures {
	b.Helper()
	syscall.Sync() // so that no contender pays for writing out the log of the one before
	out, err := exec.Command(testenv.Tool(b, "wrk"), "-t1", fmt.Sprint("-c", connections), fmt.Sprintf("-d%.0fs", runTime.Seconds()), "--timeout", "10s",
		"-s", testenv.Root("internal", "bench", "load.lua"), c.url, "--", file, fmt.Sprint(float64(round)/(runs+1))).CombinedOutput()
	must(b, err)
	var requests, micros, p50, p99, broken, refused int64
	_, result, _ := bytes.Cut(out, []byte("RESULT"))
	if _, err := fmt.Sscan(string(result), &requests, &micros, &p50, &p99, &broken, &refused); err != nil || broken > 0 || refused > 0 && !c.deniesByStatus {
		b.Fatalf("%s: wrk says\n%s", c.name, out)
	}
	return figures{
		rate: float64(requests) * float64(len(c.calls[0].want)) / float64(micros) * 1e6,
		p50:  time.Duration(p50) * time.Microsecond, p99: time.Duration(p99) * time.Microsecond, memory: residentMB(c.pid),
	}
}

func (r *results) row(name string) figures {
	return r.rows[slices.IndexFunc(r.rows, func(f figures) bool { return f.name == name })]
}

func (r *results) verdict(what, target, got string, met bool) {
	r.verdicts = append(r.verdicts, fmt.Sprintf("| %s | %s | %s | %s |", what, target, got, map[bool]string{true: "met", false: "**missed**"}[met]))
}

// atLeast checks that one row's rate is at least a multiple of another's.
func (r *results) atLeast(name string, multiple float64, peer string) {
	ratio := r.row(name).rate / r.row(peer).rate
	r.verdict(name, fmt.Sprintf("%gx %s", multiple, peer), fmt.Sprintf("%.2fx", ratio), ratio >= multiple)
}

func (r *results) print() {
	var out strings.Builder
	out.WriteString("\n| Case | Decisions a second | p50 | p99 | Memory |\n|---|--:|--:|--:|--:|\n")
	for _, f := range r.rows {
		memory := ""
		if f.memory > 0 {
			memory = fmt.Sprintf("%.0f MB", f.memory)
		}
		fmt.Fprintf(&out, "| %s | %.0f | %.1f ms | %.1f ms | %s |\n", f.name, f.rate, f.p50.Seconds()*1e3, f.p99.Seconds()*1e3, memory)
	}
	fmt.Fprintf(os.Stdout, "%s\n| Case | Target | Measured | |\n|---|---|--:|---|\n%s\n\n", &out, strings.Join(r.verdicts, "\n"))
}

// BenchmarkWrit runs each part once, and prints the tables. Choose parts with -bench Writ/NAME.
func BenchmarkWrit(b *testing.B) {
	var r results
	stolen := testenv.Stolen()
	defer func() {
		r.print()
		fmt.Fprintf(os.Stdout, "The host withheld %.0f%% of the processors' time.\n\n", 100*stolen())
	}()
	b.Run("rule", r.rule)
	b.Run("graph", r.graph)
	b.Run("keycloak", r.keycloak)
	b.Run("embedded", r.embedded)
	b.Run("scale", r.scale)
	b.Run("million", r.million)
}
