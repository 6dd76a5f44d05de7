package core

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/writ/writ/core/internal/decisionlog"
	"github.com/writ/writ/envelope"
)

// The kinds of record that the hub writes.
const (
	kindDecision     = "decision"
	kindChange       = "change"
	kindSearch       = "search"
	kindDisagreement = "disagreement"
)

// recorder is what the hub needs to record its decisions.
type recorder struct {
	// log is nil for a hub with no state.
	log *decisionlog.Log
	logSettings
	tally tally
}

func (h *Hub) openRecorder(ctx context.Context) (err error) {
	r := &h.recorder
	settings, problems := h.deployment.logSettings()
	h.settingsWarnings = append(h.settingsWarnings, problems...)
	if r.logSettings = settings; problems.Err() != nil || h.options.State == "" {
		return problems.Err()
	}
	if r.Dir, err = h.deployment.logDir(h.options.State); err != nil {
		return err
	}
	if r.Dir == h.options.State && h.deployment.root.Get("log").Get("dir") != nil {
		h.options.Logger.Warn("log.dir is for a state in PostgreSQL: this log is in the state's folder")
	}
	r.Logger = h.options.Logger
	if r.log, err = decisionlog.Open(ctx, r.Options); err != nil {
		return fmt.Errorf("open the decision log in %s: %w", r.Dir, err)
	}
	r.Logger.Info("the decision log is open", "folder", r.Dir, "durable", r.Durable)
	return nil
}

func (h *Hub) closeRecorder() error {
	if log := h.recorder.log; log != nil {
		if err := log.Close(); err != nil {
			return fmt.Errorf("close the decision log: %w", err)
		}
	}
	return nil
}

// record logs and counts the calls' envelopes. It can only turn one into a failure.
func (h *Hub) record(ctx context.Context, calls []call) {
	r := &h.recorder
	if r.log != nil && len(calls) > 0 {
		d := r.log.Draft()
		d.Bytes = h.appendHeading(d.Bytes, kindDecision, actorOf(ctx))
		heading := d.Bytes
		for i := range calls {
			if i > 0 {
				d.Bytes = append(d.Bytes, heading...)
			}
			d.Bytes = append(calls[i].appendDecision(d.Bytes, r.masks), '\n')
		}
		if r.append(ctx, d, uint64(len(calls)), !r.carryOn) != nil {
			for i := range calls {
				h.withhold(&calls[i])
			}
		}
	}
	if r.tally.on.Load() {
		r.tally.count(calls)
		annotate(ctx, calls)
	}
}

// append logs n records. If it cannot, it counts them as a gap, and with needed it fails.
func (r *recorder) append(ctx context.Context, d *decisionlog.Draft, n uint64, needed bool) error {
	err := r.log.Append(ctx, d)
	switch {
	case err == nil:
	case needed:
		r.log.Missed(n, 0)
		r.tally.denied.Add(n)
		return fmt.Errorf("the decision log cannot be written: %w", err)
	default:
		r.log.Missed(0, n)
		r.tally.unlogged.Add(n)
	}
	return nil
}

// withhold replaces an answer that could not be logged. The failure has an id of
// its own, since a slow disk may yet take the record of the answer never given.
func (h *Hub) withhold(c *call) {
	const message = "the decision log cannot be written"
	if e := &c.envelope; e.Failed {
		e.Caring.Findings = append(slices.Clip(e.Caring.Findings), envelope.FailureFinding(envelope.ReasonLogUnavailable, message))
		return
	}
	c.findings = nil
	c.fail(envelope.ReasonLogUnavailable, message)
	h.wrap(c, h.options.Clock())
}

func (h *Hub) appendHeading(dst []byte, kind, actor string) []byte {
	dst = append(append(append(dst, `"kind":"`...), kind...), `","time":"`...)
	dst = append(h.options.Clock().UTC().AppendFormat(dst, time.RFC3339Nano), '"')
	if actor != "" {
		dst = appendQuoted(append(dst, `,"actor":`...), h.recorder.masks.actor(actor))
	}
	return dst
}

// recordChange logs an administrative change, or a page of a search. ctx names who made it.
func (h *Hub) recordChange(ctx context.Context, change changeRecord) error {
	r := &h.recorder
	if r.log == nil {
		return nil
	}
	detail, err := r.masks.detail(change.detail)
	if err != nil {
		return fmt.Errorf("log the change: %w", err)
	}
	object, err := json.Marshal(LoggedChange{
		Kind: change.kind, System: change.system, PolicyVersion: change.policyVersion, Revision: change.revision, Detail: detail,
	})
	if err != nil {
		return fmt.Errorf("log the change: %w", err)
	}
	d, kind := r.log.Draft(), kindChange
	if change.kind == kindSearch {
		kind = kindSearch
	}
	d.Bytes = fmt.Appendf(h.appendHeading(d.Bytes, kind, actorOf(ctx)), ",%q:%s\n", kind, object)
	return r.append(ctx, d, 1, !r.carryOn)
}

// A changeRecord is an administrative change, such as "register" or "revoke".
type changeRecord struct {
	kind, system, policyVersion string
	revision                    uint64
	// detail is marshalled to JSON. It must hold no secret.
	detail any
}

// recordDisagreement logs a shadow's envelope beside the one that was given.
func (h *Hub) recordDisagreement(given, shadow *envelope.DecisionEnvelope) {
	h.options.Logger.Warn("shadow disagrees", "id", given.ID, "given", given.Effect, "shadow", shadow.Effect, "backend", shadow.Provenance.Backend)
	r := &h.recorder
	if r.log == nil {
		return
	}
	// The facts are not at hand, so no text is known to be free of masked ones.
	s := scrubber{masks: r.masks}
	if len(r.masks) > 0 {
		s.probes = []string{""}
	}
	d := r.log.Draft()
	d.Bytes = s.appendEnvelope(append(h.appendHeading(d.Bytes, kindDisagreement, ""), `,"envelope":`...), given)
	d.Bytes = append(s.appendEnvelope(append(d.Bytes, `,"shadow":`...), shadow), '\n')
	_ = r.append(context.Background(), d, 1, false) // it is not needed, so it cannot fail
}

type actorKey struct{}

// WithActor returns a context whose checks and changes are logged as made by
// actor, such as the name of a key.
func WithActor(ctx context.Context, actor string) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

func actorOf(ctx context.Context) string {
	actor, _ := ctx.Value(actorKey{}).(string)
	return actor
}
