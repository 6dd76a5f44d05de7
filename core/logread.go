package core

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/decisionlog"
	"github.com/writ/writ/envelope"
)

// ErrNotLogged is returned for a decision that is not in the log.
var ErrNotLogged = errors.New("no such decision is in the log")

// Log reads a deployment's decision log, which hubs may be writing to. It changes nothing.
type Log struct {
	dir     string
	options Options
}

// OpenLog finds the log of o.State. Dir or Config matter where writ.yaml says
// where the log is, and to Replay. Engines matter to Explain and Replay.
func OpenLog(o Options) (*Log, error) {
	if o.State == "" {
		return nil, errors.New("a hub with no state has no decision log")
	}
	dir, err := config.FindLog(o.config(), o.State)
	return &Log{dir: dir, options: o}, err
}

// Log returns the hub's own decision log, or nil if it keeps none.
func (h *Hub) Log() *Log {
	if !h.recorder.Enabled() {
		return nil
	}
	return &Log{dir: h.recorder.Dir, options: h.options}
}

// Dir is the log's folder.
func (l *Log) Dir() string { return l.dir }

// LogChain is what verifying one replica's chain found, up to its first problem.
type LogChain struct {
	Chain int `json:"chain"`
	Files int `json:"files"`
	// Retired counts the oldest files, which the hub itself removed.
	Retired int `json:"retired_files"`
	// Records counts every line. Unsigned of them come after the last checkpoint.
	Records     uint64 `json:"records"`
	Checkpoints uint64 `json:"checkpoints"`
	Unsigned    uint64 `json:"unsigned"`
	// Gaps counts the records that say that others could not be written.
	Gaps uint64 `json:"gaps"`
	// Crashes counts the starts that did not follow a stop.
	Crashes int `json:"crashes"`
	// Closed is set when the chain ends with its hub's stop.
	Closed bool `json:"closed"`
	// Torn is the length of a last line that was not written to its end. It is not a Problem.
	Torn int64 `json:"torn_bytes"`
	// Problem names the file and line where the chain was changed. It is "" for one that is intact.
	Problem string `json:"problem,omitempty"`
}

// Verify checks every chain against the public keys in a PEM file, or with ""
// against those in the log's folder. The error is for a log that cannot be read.
func (l *Log) Verify(ctx context.Context, publicKeys string) ([]LogChain, error) {
	reports, err := decisionlog.Verify(ctx, l.dir, publicKeys)
	chains := make([]LogChain, len(reports))
	for i, report := range reports {
		chains[i] = LogChain(report)
	}
	return chains, err
}

// LogRecord is one line of the log.
type LogRecord struct {
	Seq uint64 `json:"seq"`
	// Kind is decision, change, search, disagreement, gap or checkpoint.
	Kind string    `json:"kind"`
	Time time.Time `json:"time"`
	// Actor names the caller's key, if it had one.
	Actor string `json:"actor,omitempty"`

	// Envelope is the answer that was given, without its explanation. Shadow is a disagreement's other one.
	Envelope *envelope.DecisionEnvelope `json:"envelope,omitempty"`
	Shadow   *envelope.DecisionEnvelope `json:"shadow,omitempty"`
	// Token is set when the subject came with one.
	Token bool `json:"token,omitzero"`
	// Facts is nil when the hub refused before it had gathered them.
	Facts *LoggedFacts `json:"facts,omitempty"`
	// Narrowed is the subject's attributes after a gate took some away.
	Narrowed map[string]any `json:"narrowed,omitzero"`
	// Given names what came from the request and not from the store, such as "subject.roles" or "caring".
	Given []string `json:"given,omitempty"`
	// Passed is the undeclared properties. It is nil unless a backend's own policies decided.
	Passed *LoggedFacts `json:"passed,omitempty"`
	// Masked names the fields whose values were left out.
	Masked []string `json:"masked,omitempty"`

	Change *LoggedChange `json:"change,omitempty"`
	Search *LoggedChange `json:"search,omitempty"`

	// A gap counts what was Denied because it could not be logged, and what went ahead Unlogged.
	Denied   uint64 `json:"denied,omitzero"`
	Unlogged uint64 `json:"unlogged,omitzero"`

	// Line is the record as it stands in its file.
	Line json.RawMessage `json:"-"`
}

// LoggedFacts holds JSON values by name, with numbers as json.Number.
type LoggedFacts struct {
	Subject  map[string]any `json:"subject,omitempty"`
	Resource map[string]any `json:"resource,omitempty"`
	Action   map[string]any `json:"action,omitempty"`
	Context  map[string]any `json:"context,omitempty"`
}

// LoggedChange is an administrative act, or a page of a search.
type LoggedChange struct {
	// Kind is such as register or revoke.
	Kind          string          `json:"kind"`
	System        string          `json:"system,omitempty"`
	PolicyVersion string          `json:"policy_version,omitempty"`
	Revision      uint64          `json:"revision,omitzero"`
	Detail        json.RawMessage `json:"detail,omitempty"`
}

// LogQuery picks records. Each field that is set narrows it. Subject, Action and Resource
// pick decisions and searches, and the other fields about a decision only decisions.
type LogQuery struct {
	// Kind is any but checkpoint unless set.
	Kind, System, Actor string
	// ID is an envelope's.
	ID     string
	Action string
	Effect envelope.Effect
	// Subject and Resource may each have only a Type, or only an ID.
	Subject, Resource envelope.Ref
	// Since is inclusive, and Until is exclusive.
	Since, Until time.Time
	NewestFirst  bool
}

func (q *LogQuery) matches(r *LogRecord) bool {
	fits := func(want, got string) bool { return want == "" || want == got }
	e := cmp.Or(r.Envelope, &envelope.DecisionEnvelope{})
	system := e.Resource.System
	if act := cmp.Or(r.Change, r.Search); act != nil {
		system = act.System
	}
	if r.Search != nil {
		var s audit.Search
		_ = json.Unmarshal(r.Search.Detail, &s) // a part that is masked matches nothing
		e = &envelope.DecisionEnvelope{Subject: s.Subject, Action: s.Action, Resource: envelope.ResourceRef{Type: s.Resource.Type, ID: s.Resource.ID}}
	}
	return (q.Kind == r.Kind || q.Kind == "" && r.Kind != "checkpoint") && fits(q.System, system) && fits(q.Actor, r.Actor) &&
		fits(q.ID, e.ID) && fits(q.Action, e.Action) && fits(string(q.Effect), string(e.Effect)) &&
		fits(q.Subject.Type, e.Subject.Type) && fits(q.Subject.ID, e.Subject.ID) &&
		fits(q.Resource.Type, e.Resource.Type) && fits(q.Resource.ID, e.Resource.ID) &&
		!r.Time.Before(q.Since) && (q.Until.IsZero() || r.Time.Before(q.Until))
}

// needles returns substrings that a matching line must contain. Looking for them is far cheaper than decoding it.
func (q *LogQuery) needles() (needles [][]byte) {
	for _, text := range []string{q.ID, q.Subject.ID, q.Resource.ID, q.Actor, q.Action, string(q.Effect), q.Kind} {
		if text != "" {
			needles = append(needles, audit.AppendQuoted(nil, text))
		}
	}
	return needles
}

// Search yields the records that match, with the replicas' chains merged by
// time. It does not verify them. It can go on after an error for one line.
func (l *Log) Search(ctx context.Context, q LogQuery) iter.Seq2[*LogRecord, error] {
	return func(yield func(*LogRecord, error) bool) {
		chains, err := decisionlog.Read(l.dir, q.NewestFirst)
		if err != nil {
			yield(nil, err)
			return
		}
		var cursors []*cursor
		for _, lines := range chains {
			next, stop := iter.Pull2(q.records(ctx, lines))
			defer stop()
			cursors = append(cursors, &cursor{next: next})
		}
		for {
			for _, c := range cursors {
				for !c.ended && c.record == nil {
					record, err, more := c.next()
					c.record, c.ended = record, !more
					if err != nil && (!yield(nil, err) || ctx.Err() != nil) {
						return
					}
				}
			}
			cursors = slices.DeleteFunc(cursors, func(c *cursor) bool { return c.ended })
			if len(cursors) == 0 {
				return
			}
			first := slices.MinFunc(cursors, func(a, b *cursor) int {
				if q.NewestFirst {
					a, b = b, a
				}
				return a.record.Time.Compare(b.record.Time)
			})
			if !yield(first.record, nil) {
				return
			}
			first.record = nil
		}
	}
}

// A cursor is one chain's next record.
type cursor struct {
	next   func() (*LogRecord, error, bool)
	record *LogRecord
	ended  bool
}

func (q *LogQuery) records(ctx context.Context, lines iter.Seq2[[]byte, error]) iter.Seq2[*LogRecord, error] {
	needles := q.needles()
	return func(yield func(*LogRecord, error) bool) {
		for line, err := range lines {
			if err = cmp.Or(err, ctx.Err()); err != nil {
				yield(nil, err)
				return
			}
			if slices.ContainsFunc(needles, func(needle []byte) bool { return !bytes.Contains(line, needle) }) {
				continue
			}
			if r, err := readRecord(line); (err != nil || q.matches(r)) && !yield(r, err) {
				return
			}
		}
	}
}

func readRecord(line []byte) (*LogRecord, error) {
	r := &LogRecord{Line: bytes.Clone(line)}
	err := audit.DecodeExactly(line, r)
	if err != nil || r.Kind == "" || (r.Kind == audit.KindDecision || r.Kind == audit.KindDisagreement) && r.Envelope == nil ||
		r.Kind == audit.KindDisagreement && r.Shadow == nil || r.Kind == audit.KindChange && r.Change == nil || r.Kind == audit.KindSearch && r.Search == nil {
		return nil, fmt.Errorf("the line that begins %.40q is not a record: verify the log", line)
	}
	return r, nil
}
