// Package audit writes the records of the decision log, and keeps masked values and tokens out of them.
// Package decisionlog chains and stores the lines.
package audit

import (
	"context"
	"encoding/json"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/decisionlog"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// The kinds of record that the hub writes.
const (
	KindDecision     = "decision"
	KindChange       = "change"
	KindSearch       = "search"
	KindDisagreement = "disagreement"
)

// A Recorder writes a hub's records. One without a state logs nothing.
type Recorder struct {
	config.Log
	Clock func() time.Time
	// Denied counts what was refused because it could not be logged, and Unlogged what went ahead without a record.
	Denied, Unlogged atomic.Uint64

	log *decisionlog.Log
}

// Open returns the recorder of a state. With "" for the state it logs nothing.
func Open(ctx context.Context, c *config.Config, state string, clock func() time.Time) (r *Recorder, err error) {
	r = &Recorder{Log: c.Log, Clock: clock}
	r.Logger = c.Options.Logger
	if state == "" {
		return r, nil
	}
	if r.Dir, err = c.LogDir(state); err != nil {
		return nil, err
	}
	if r.Dir == state && c.Root.Get("log").Get("dir") != nil {
		r.Logger.Warn("log.dir is for a state in PostgreSQL: this log is in the state's folder")
	}
	if r.log, err = decisionlog.Open(ctx, r.Options); err != nil {
		return nil, fmt.Errorf("open the decision log in %s: %w", r.Dir, err)
	}
	r.Logger.Info("the decision log is open", "folder", r.Dir, "durable", r.Durable)
	return r, nil
}

// Enabled reports whether there is a log.
func (r *Recorder) Enabled() bool { return r.log != nil }

// Problem says why an enabled log cannot be written at present, or is nil.
func (r *Recorder) Problem() error { return r.log.Problem() }

// Close closes the log.
func (r *Recorder) Close() error {
	if r.log != nil {
		if err := r.log.Close(); err != nil {
			return fmt.Errorf("close the decision log: %w", err)
		}
	}
	return nil
}

// RecordDecisions logs n decisions, which it gets by their index. After an error their answers must not be given.
func (r *Recorder) RecordDecisions(ctx context.Context, n int, decision func(i int) Decision) error {
	if r.log == nil || n == 0 {
		return nil
	}
	d := r.log.Draft()
	d.Bytes = r.appendHeading(d.Bytes, KindDecision, ActorOf(ctx))
	heading := d.Bytes
	for i := range n {
		if i > 0 {
			d.Bytes = append(d.Bytes, heading...)
		}
		one := decision(i)
		d.Bytes = append(one.appendTo(d.Bytes, r.Masks), '\n')
	}
	return r.append(ctx, d, uint64(n), !r.FailOpen) //nolint:gosec // n is a length
}

// append logs n records. If it cannot, it counts them as a gap, and returns an error if required is set.
func (r *Recorder) append(ctx context.Context, d *decisionlog.Draft, n uint64, required bool) error {
	err := r.log.Append(ctx, d)
	switch {
	case err == nil:
	case required:
		r.log.Missed(n, 0)
		r.Denied.Add(n)
		return fmt.Errorf("the decision log cannot be written: %w", err)
	default:
		r.log.Missed(0, n)
		r.Unlogged.Add(n)
	}
	return nil
}

func (r *Recorder) appendHeading(dst []byte, kind, actor string) []byte {
	dst = append(append(append(dst, `"kind":"`...), kind...), `","time":"`...)
	dst = append(r.Clock().UTC().AppendFormat(dst, time.RFC3339Nano), '"')
	if actor != "" {
		dst = AppendQuoted(append(dst, `,"actor":`...), maskActor(r.Masks, actor))
	}
	return dst
}

// A Change is an administrative change, such as "register" or "revoke".
type Change struct {
	Kind          string `json:"kind"`
	System        string `json:"system,omitempty"`
	PolicyVersion string `json:"policy_version,omitempty"`
	Revision      uint64 `json:"revision,omitzero"`
	// Detail is marshalled to JSON. It must hold no secret.
	Detail any `json:"detail,omitempty"`
}

// RecordChange logs an administrative change, or a page of a search. ctx names who made it.
func (r *Recorder) RecordChange(ctx context.Context, change Change) error {
	if r.log == nil {
		return nil
	}
	detail, err := encodeDetail(r.Masks, change.Detail)
	if err != nil {
		return fmt.Errorf("log the change: %w", err)
	}
	change.Detail = nil
	if detail != nil {
		change.Detail = detail
	}
	object, err := json.Marshal(change)
	if err != nil {
		return fmt.Errorf("log the change: %w", err)
	}
	d, kind := r.log.Draft(), KindChange
	if change.Kind == KindSearch {
		kind = KindSearch
	}
	d.Bytes = fmt.Appendf(r.appendHeading(d.Bytes, kind, ActorOf(ctx)), ",%q:%s\n", kind, object)
	return r.append(ctx, d, 1, !r.FailOpen)
}

// Search is the detail of a search's record.
type Search struct {
	Open     manifests.Scope `json:"open"`
	Subject  envelope.Ref    `json:"subject"`
	Action   string          `json:"action"`
	Resource envelope.Ref    `json:"resource"`
	Results  []Found         `json:"results"`
	Refusal  string          `json:"refusal,omitempty"`
}

// RecordDisagreement logs a shadow's envelope beside the one that was given.
func (r *Recorder) RecordDisagreement(given, shadow *envelope.DecisionEnvelope) {
	r.Logger.Warn("shadow disagrees", "id", given.ID, "given", given.Effect, "shadow", shadow.Effect, "backend", shadow.Provenance.Backend)
	if r.log == nil {
		return
	}
	// The facts are not available here, so any free text might quote a masked value.
	s := scrubber{Masks: r.Masks}
	if len(r.Masks) > 0 {
		s.prefixes = []string{""}
	}
	d := r.log.Draft()
	d.Bytes = s.appendEnvelope(append(r.appendHeading(d.Bytes, KindDisagreement, ""), `,"envelope":`...), given)
	d.Bytes = append(s.appendEnvelope(append(d.Bytes, `,"shadow":`...), shadow), '\n')
	_ = r.append(context.Background(), d, 1, false) // it is not required, so it cannot fail
}

// Found is a subject or a resource, with Type and ID, or else an action, with Name.
type Found struct {
	Type string `json:"type,omitempty"`
	ID   string `json:"id,omitempty"`
	Name string `json:"name,omitempty"`
}
