// Package check is the Check pipeline. check.go shows the whole of it, and each step has a file named after it.
package check

import (
	"context"
	"sync"
	"time"

	"github.com/writ/writ/core/internal/async"
	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/directory"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/envelope"
)

// A Pipeline decides the checks of one hub.
type Pipeline struct {
	Catalog     *catalog.Catalog
	Log         *changelog.Log
	Verifier    *identity.Verifier
	Revocations *revocation.Service
	Directories *directory.Directories
	Backends    *backend.Set
	Reconcilers *reconcile.Set
	Recorder    *audit.Recorder
	Tasks       *async.Tasks
	Clock       func() time.Time

	counters counters
	// shadows maps a *backend.Backend to its *shadowing.
	shadows sync.Map
}

// Options come from the operator, never from a request. The fields are those of core.CheckOptions.
type Options struct {
	Backend string
	Now     time.Time
}

// Check decides one request.
func (pipe *Pipeline) Check(ctx context.Context, request *envelope.Request) envelope.DecisionEnvelope {
	calls := callPool.take(1)
	defer callPool.release(calls)
	(*calls)[0].request = *request
	pipe.decide(ctx, Options{}, *calls)
	return (*calls)[0].envelope
}

// CheckAll decides several requests, with one call to each backend. The envelopes are in the requests' order.
func (pipe *Pipeline) CheckAll(ctx context.Context, options Options, requests []envelope.Request) []envelope.DecisionEnvelope {
	taken := callPool.take(len(requests))
	defer callPool.release(taken)
	calls := *taken
	for i := range requests {
		calls[i].request = requests[i]
	}
	pipe.decide(ctx, options, calls)
	envelopes := make([]envelope.DecisionEnvelope, len(calls))
	for i := range calls {
		envelopes[i] = calls[i].envelope
	}
	return envelopes
}

// decide is the one path that every check takes, from every API.
func (pipe *Pipeline) decide(ctx context.Context, options Options, calls []call) {
	pipe.evaluate(ctx, options, calls)
	pipe.record(ctx, calls)
	pipe.queueShadows(calls)
}

// evaluate gives each call its envelope, and logs nothing. Searches, replays and trials enter here.
func (pipe *Pipeline) evaluate(ctx context.Context, options Options, calls []call) {
	pipe.verifyTokens(ctx, calls)
	times := timing{now: pipe.Clock().UTC()}
	for attempt, retry := 1, true; retry; attempt++ {
		for i := range calls {
			if attempt == 1 || calls[i].retry {
				pipe.prepare(ctx, options, &calls[i], &times)
			}
		}
		// A call is retried when its system changed while an engine was deciding it.
		retry = pipe.askEngines(ctx, calls, &times, attempt)
	}
	for i := range calls {
		pipe.wrap(&calls[i], times.now)
	}
}

// prepare takes a call through the steps before the engine, and reports whether it passed them all.
// This is the only place where they are put in order. Each can only refuse.
func (pipe *Pipeline) prepare(ctx context.Context, options Options, c *call, times *timing) bool {
	c.begin(options, times.now)
	if !pipe.admit(ctx, c, times) {
		pipe.identifyRefused(ctx, c)
		return false
	}
	return pipe.identify(ctx, c) &&
		pipe.resolve(c) &&
		pipe.gate(c) &&
		pipe.route(c, options)
}
