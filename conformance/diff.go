package conformance

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/conformance/internal/derive"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Diff compares two hubs: two backends on the same manifests, or two versions of
// the manifests. It writes the data of their tests and takes it back, so neither
// hub may serve a deployment or keep a state.
type Diff struct {
	Hubs [2]*core.Hub
	// Now is the time that both see, unless a test gives its own. It is the time of the first check unless set.
	Now    time.Time
	Report DiffReport
}

// DiffReport is how two hubs differ on the requests so far.
type DiffReport struct {
	Compared int `json:"compared"`
	// Possible is how many requests could have been derived. It is zero when they were given.
	Possible    int          `json:"possible,omitzero"`
	Differences []Difference `json:"differences"`
}

// Difference is a request whose effects differ, or that an engine failed to decide.
type Difference struct {
	// Request is without its token.
	Request   envelope.Request             `json:"request"`
	Decisions [2]envelope.DecisionEnvelope `json:"decisions"`
}

// Compare asks both hubs. It gives up when a backend is unavailable for a whole batch.
func (d *Diff) Compare(ctx context.Context, requests []envelope.Request) error {
	return d.compareAt(ctx, time.Time{}, requests)
}

func (d *Diff) compareAt(ctx context.Context, now time.Time, requests []envelope.Request) error {
	if d.Now.IsZero() {
		d.Now = time.Now()
	}
	for batch := range slices.Chunk(requests, batchSize) {
		var answers [2][]envelope.DecisionEnvelope
		var both sync.WaitGroup
		for i, hub := range d.Hubs {
			both.Go(func() { answers[i] = hub.CheckWith(ctx, core.CheckOptions{Now: cmp.Or(now, d.Now)}, batch) })
		}
		both.Wait()
		if err := cmp.Or(ctx.Err(), outage(answers[0]), outage(answers[1])); err != nil {
			return err
		}
		for i, request := range batch {
			d.Report.Compared++
			if a, b := answers[0][i], answers[1][i]; a.Effect != b.Effect || a.Failed || b.Failed {
				request.Subject.Token = ""
				d.Report.Differences = append(d.Report.Differences, Difference{request, [2]envelope.DecisionEnvelope{a, b}})
			}
		}
	}
	return nil
}

func outage(answers []envelope.DecisionEnvelope) error {
	if slices.ContainsFunc(answers, func(e envelope.DecisionEnvelope) bool {
		return !strings.HasSuffix(e.Reason, "_"+string(adapters.Unavailable))
	}) {
		return nil
	}
	return fmt.Errorf("%s: %s", answers[0].Reason, answers[0].Message)
}

// Derive compares the hubs on every test, and on at most limit requests made of
// the subjects, resources and actions that their manifests hold.
func (d *Diff) Derive(ctx context.Context, limit int) error {
	versions := map[string][]*manifests.System{}
	for _, s := range slices.Concat(d.Hubs[0].Systems(), d.Hubs[1].Systems()) {
		versions[s.Manifest.Name] = append(versions[s.Manifest.Name], s.Manifest)
	}
	var spaces []derive.Space
	for _, name := range slices.Sorted(maps.Keys(versions)) {
		spaces = append(spaces, derive.NewSource(versions[name]...).Spaces()...)
		if err := d.compareTests(ctx, versions[name]); err != nil {
			return err
		}
	}
	shares := derive.Share(spaces, limit)
	for _, space := range spaces {
		d.Report.Possible += space.Size()
		var requests []envelope.Request
		questions := space.Questions(shares[space])
		for i, q := range questions {
			requests = append(requests, q.Request)
			if i+1 < len(questions) && questions[i+1].Now.Equal(q.Now) {
				continue
			}
			if err := d.compareAt(ctx, q.Now, requests); err != nil {
				return err
			}
			requests = nil
		}
	}
	return nil
}

// compareTests asks each test once, though both versions have it.
func (d *Diff) compareTests(ctx context.Context, versions []*manifests.System) error {
	asked := map[string]bool{}
	for _, v := range versions {
		for _, test := range v.Tests {
			key := fmt.Sprintf("%s %s %s", flowYAML(test.Request), flowYAML(test.Data), test.Now)
			if asked[key] {
				continue
			}
			asked[key] = true
			d.Report.Possible++
			if err := d.compareTest(ctx, test); err != nil {
				return fmt.Errorf("%s: %w", test.Position, err)
			}
		}
	}
	return nil
}

// compareTest gives a test its own data, in each hub whose manifest can take that.
func (d *Diff) compareTest(ctx context.Context, test manifests.Test) (err error) {
	name, add := test.Request.System, manifests.Change{Write: test.Data}
	for _, hub := range d.Hubs {
		before, registered := hub.System(name)
		if test.Data.Len() == 0 || !registered || before.Manifest.Validate(test.Data) != nil {
			continue
		}
		if _, err := hub.Write(ctx, name, add); err != nil {
			return err
		}
		defer func() {
			_, undoErr := hub.Write(ctx, name, before.Data.Net(add))
			err = errors.Join(err, undoErr)
		}()
	}
	return d.compareAt(ctx, test.Now, []envelope.Request{test.Request})
}
