//go:build linux

package soak

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

// A workload is one backend, with a system of the same name and the load on it.
// run.mu guards all that changes in it, but for what is atomic.
type workload struct {
	world
	editionOf map[string]int
	workers   []*worker
	// byFolder flips the manifest by its file, and not by PUT.
	byFolder bool

	// floor is the last revision acknowledged. No check that starts later may be decided by an earlier one.
	floor atomic.Uint64
	// written has the revision with which each write was acknowledged, and wroteAt is when the last was sent.
	written []uint64
	wroteAt time.Time
	answers map[answer]int
}

// A worker sends one request at a time, so the load is bounded however slow the hub is.
type worker struct {
	size  int
	every time.Duration
	// goodSince and goodAt are when the first and the last of its present run of decided requests were sent.
	goodSince, goodAt time.Time
}

func (l *workload) add(workers, size int, every time.Duration) *workload {
	for range workers {
		l.workers = append(l.workers, &worker{size: size, every: every})
	}
	return l
}

// counters has the outcomes of one workload's checks in one phase.
type counters struct {
	decided, failed, requests int
	reasons                   map[string]int
	waited, slowest           time.Duration
}

func (t *counters) mean() time.Duration { return t.waited / time.Duration(max(t.requests, 1)) }

// A verdict is the part of an envelope that is verified.
type verdict struct {
	Effect     envelope.Effect `json:"effect"`
	Failed     bool            `json:"failed"`
	Reason     string          `json:"reason"`
	Subject    envelope.Ref    `json:"subject"`
	Resource   envelope.Ref    `json:"resource"`
	Provenance struct {
		Backend       string `json:"backend"`
		PolicyVersion string `json:"policy_version"`
		DataRevision  uint64 `json:"data_revision"`
	} `json:"provenance"`
}

func (r *run) work(l *workload, w *worker, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	r.repeat(w.every, func() {
		questions := make([]question, w.size)
		for i := range questions {
			questions[i] = question{random.IntN(users), random.IntN(docs)}
		}
		sent := time.Now()
		decided := r.ask(l, questions...)
		r.mu.Lock()
		defer r.mu.Unlock()
		if !decided {
			w.goodSince, w.goodAt = time.Time{}, time.Time{}
		} else {
			w.goodAt = sent
			if w.goodSince.IsZero() {
				w.goodSince = sent
			}
		}
	})
}

// ask sends a check, or a batch of several, and reports whether all were decided.
// Whether they were decided rightly is known once the system's history is.
func (r *run) ask(l *workload, questions ...question) (decided bool) {
	requests := make([]string, len(questions))
	for i, q := range questions {
		requests[i] = l.request(q)
	}
	path, body := "/v1/check", requests[0]
	if len(questions) > 1 {
		path, body = "/v1/check/batch", `{"requests":[`+strings.Join(requests, ",")+`]}`
	}
	floor, sent := l.floor.Load(), time.Now()
	code, text := r.hub.Send(http.MethodPost, path, body)
	took := time.Since(sent)
	if took > r.timeout+r.grace {
		r.violate("an answer after its deadline", "%s took %v", l.system, took)
	}
	verdicts := make([]verdict, len(questions))
	if shed(code, text) {
		for i := range verdicts {
			verdicts[i] = verdict{Failed: true, Reason: overloaded}
		}
	} else if err := r.read(text, verdicts); code != http.StatusOK || err != nil {
		r.violate("no envelope", "%s: %d %.300s: %v", l.system, code, text, err)
		return false
	}
	for i := range verdicts {
		if fault := l.fault(questions[i], &verdicts[i], floor); fault != "" {
			r.violate(fault, "%s, asked %+v at revision %d: %+v", l.system, questions[i], floor, verdicts[i])
		}
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	t := r.phase.countersOf[l]
	t.requests, t.waited, t.slowest, decided = t.requests+1, t.waited+took, max(t.slowest, took), true
	for i, v := range verdicts {
		r.checks++
		if v.Failed {
			t.failed, decided = t.failed+1, false
			t.reasons[v.Reason]++
			continue
		}
		t.decided++
		l.answers[answer{questions[i], l.editionOf[v.Provenance.PolicyVersion], v.Provenance.DataRevision, v.Effect == envelope.Allow}]++
	}
	return decided
}

const overloaded = "overloaded"

func shed(code int, text []byte) bool {
	return code == http.StatusServiceUnavailable && strings.Contains(string(text), `"`+overloaded+`"`)
}

// read fills verdicts from an answer. It validates a sample against the schema, which takes
// longer than deciding does: the first of each backend and reason, and one in a thousand.
func (r *run) read(text []byte, verdicts []verdict) error {
	batch := struct {
		Decisions []jsontext.Value `json:"decisions"`
	}{[]jsontext.Value{text}}
	if len(verdicts) > 1 {
		batch.Decisions = nil
		if err := json.Unmarshal(text, &batch); err != nil {
			return err
		}
	}
	if len(batch.Decisions) != len(verdicts) {
		return fmt.Errorf("%d envelopes for %d requests", len(batch.Decisions), len(verdicts))
	}
	for i, raw := range batch.Decisions {
		v := &verdicts[i]
		if err := json.Unmarshal(raw, v); err != nil {
			return err
		}
		if _, seen := r.validated.LoadOrStore(v.Provenance.Backend+" "+v.Reason, true); !seen || rand.IntN(1000) == 0 {
			testenv.Envelope(r.t, raw)
		}
	}
	return nil
}

// fault says what is wrong with a verdict whatever the history, or "".
func (l *workload) fault(q question, v *verdict, floor uint64) string {
	_, known := l.editionOf[v.Provenance.PolicyVersion]
	switch {
	case v.Failed && v.Effect == envelope.Allow:
		return "a failure that allows"
	case v.Failed:
		return ""
	case v.Subject.ID != fmt.Sprint("u", q.user) || v.Resource.ID != fmt.Sprint("d", q.doc):
		return "an answer to another question"
	case v.Provenance.Backend != l.system:
		return "an answer that its backend did not give"
	case !known:
		return "an unknown policy version"
	case v.Provenance.DataRevision < floor:
		return "an answer from before an acknowledged change"
	}
	return ""
}
