package conformance

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/writ/writ/conformance/internal/generate"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const (
	// batchSize is small enough for a remote engine to answer within one deadline.
	batchSize = 32
	// A manifest gets a fortieth of the checks, within these bounds: loading one costs far more than a check.
	fewestPerManifest, mostPerManifest = 2 * batchSize, 12 * batchSize
	// maxRefusedInARow is how many manifests in a row may be refused whole.
	maxRefusedInARow = 200
)

// RandomOptions say how long a differential run is, and which one.
type RandomOptions struct {
	// Checks counts only those that the backend can express.
	Checks int
	Seed   uint64
	// Progress, when set, is called after each manifest.
	Progress func(done, total int)
}

// RandomReport is what a differential run reached.
type RandomReport struct {
	Seed      uint64 `json:"seed"`
	Manifests int    `json:"manifests"`
	// Actions counts those that were generated, refused ones included.
	Actions int `json:"actions"`
	Changes int `json:"changes"`
	// Allow, Deny and Unknown count the checks by the native evaluator's answer. An unknown denies too.
	Allow        int           `json:"allow"`
	Deny         int           `json:"deny"`
	Unknown      int           `json:"unknown"`
	Disagreement *Disagreement `json:"disagreement,omitempty"`
}

// Random compares a target with the native evaluator on generated manifests,
// data, changes and requests. A check that fails is a disagreement. The run ends
// at the first batch that has one, which it shrinks. With an error it could not run.
func Random(ctx context.Context, target Target, o RandomOptions) (report BackendReport, err error) {
	report = BackendReport{Name: target.name(), Evaluator: target.Engine.Evaluator, Random: &RandomReport{Seed: o.Seed}}
	defer report.finish(time.Now(), &err)
	if o.Checks < 1 {
		return report, errors.New("a differential run needs at least one check")
	}
	r, err := openReady(ctx, target)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, ctx.Err(), r.Close()) }()

	each := min(max(o.Checks/40, fewestPerManifest), mostPerManifest)
	for n, barren := uint64(0), 0; report.Passed < o.Checks && ctx.Err() == nil; n++ {
		before := report.Passed
		if scenario, cause := r.explore(ctx, generate.New(o.Seed, n, 1), min(each, o.Checks-before), &report); cause != nil {
			report.Random.Disagreement = r.shrink(ctx, scenario, cause)
			break
		}
		barren++
		if report.Passed > before {
			barren = 0
		} else if barren == maxRefusedInARow {
			return report, fmt.Errorf("it refused every action of %d manifests in a row", barren)
		}
		if o.Progress != nil {
			o.Progress(report.Passed, o.Checks)
		}
	}
	return report, nil
}

// explore asks about one world, changing its data between batches. With an
// error, the scenario is the one that went wrong.
func (r *harness) explore(ctx context.Context, g *generate.Generator, checks int, report *BackendReport) (*generate.Scenario, error) {
	scenario := &generate.Scenario{World: g.World}
	report.Random.Manifests++
	s, err := r.start(ctx, scenario.Manifest())
	defer s.end(ctx)
	if err != nil {
		report.Failed++
		scenario.Check = g.Checks(g.World.Actions(), 1)[0]
		return scenario, err
	}
	var actions [][2]string
	for _, a := range g.World.Actions() {
		if refusal, refused := s.refused[a]; refused {
			report.lacks(refusal.Capability)
		} else {
			actions = append(actions, a)
		}
		report.Random.Actions++
	}

	for round := 0; checks > 0 && len(actions) > 0 && ctx.Err() == nil; round++ {
		batch := g.Checks(actions, min(batchSize, checks))
		checks -= len(batch)
		scenario.Check = batch[0]
		if round%3 == 1 {
			scenario.Changes = append(scenario.Changes, g.Change())
			report.Random.Changes++
			if s.receipt, err = s.Write(ctx, s.name, scenario.Changes[len(scenario.Changes)-1]); err != nil {
				report.Failed++
				return scenario, err
			}
		}
		for i, p := range s.compare(ctx, batch) {
			if ctx.Err() != nil {
				break
			}
			report.Random.count(&p.expected)
			if p.err == nil {
				report.Passed++
			} else {
				report.Failed++
				if err == nil {
					scenario.Check, err = batch[i], p.err
				}
			}
		}
		if err != nil {
			return scenario, err
		}
	}
	return nil, nil
}

func (r *RandomReport) count(native *envelope.DecisionEnvelope) {
	switch {
	case native.Allowed():
		r.Allow++
	case native.Explanation != nil && native.Explanation.Result == manifests.Unknown.String():
		r.Unknown++
	default:
		r.Deny++
	}
}

// A pair is the native evaluator's answer to a check, and how the target's is wrong if it is.
type pair struct {
	expected envelope.DecisionEnvelope
	err      error
}

func (s *system) compare(ctx context.Context, checks []generate.Check) []pair {
	requests := make([]envelope.Request, len(checks))
	for i := range checks {
		requests[i] = checks[i].Request(s.name)
	}
	answers := s.CheckWith(ctx, core.CheckOptions{Now: checks[0].Now}, requests)
	for i := range requests {
		requests[i].Explain = true
	}
	pairs := make([]pair, len(checks))
	for i, expected := range s.CheckWith(ctx, core.CheckOptions{Now: checks[0].Now, Backend: reference}, requests) {
		got := &answers[i]
		pairs[i].expected = expected
		// Shrinking can leave a deleted attribute that the hub denies for on both sides. That is no disagreement.
		if got.Reason == envelope.ReasonFactUnknown && expected.Reason == envelope.ReasonFactUnknown {
			continue
		}
		if got.Effect != expected.Effect || got.Failed || expected.Failed || got.Provenance.Backend != s.target.name() {
			pairs[i].err = fmt.Errorf("native gives %s, and %s gives %s", outcome(&expected), cmp.Or(got.Provenance.Backend, "the hub"), outcome(got))
		}
	}
	return pairs
}
