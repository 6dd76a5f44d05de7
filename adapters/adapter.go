// Package adapters is the contract between the hub and an engine. Everything in
// it is a plain struct, so an adapter runs unchanged in the hub's process or, by
// way of the plugin package, as a child of it.
//
// The hub trusts an adapter to decide, and nothing more. It checks every reply,
// writes the provenance itself, and reads the zero value of an Answer as a failure.
package adapters

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Adapter drives one engine, for any number of systems.
//
// Its methods are called concurrently, except that calls to Apply for one system
// come one at a time. Each must return soon after its context ends. An error
// that wraps a Failure is taken to be passing, and the hub tries again; any other
// error from a Factory, Compile or Apply refuses the configuration or the manifest.
// No error or message may hold a token or a secret.
type Adapter interface {
	// Compile says what the engine would be given for a system, and which actions
	// it cannot express. It changes nothing, and needs no network.
	Compile(ctx context.Context, system *manifests.System) (Plan, error)

	// Apply makes the engine ready to answer for one version of a system, at one
	// revision of its data. It is idempotent. Until it succeeds, checks must see
	// the state before it or fail, never a part of the change.
	Apply(ctx context.Context, update Update) (Report, error)

	// Check returns exactly one answer for each query, in order.
	Check(ctx context.Context, queries []Query) []Answer

	// List returns ids that the engine knows and the hub does not, among which a
	// search looks. It returns all of them or an error, never a part. The hub
	// asks only a backend whose Source is Backend.
	List(ctx context.Context, listing Listing) ([]string, error)

	// Close frees everything, and removes any scratch copies from the engine.
	Close() error
}

// Factory opens an adapter. It checks the settings, but does not wait for a
// remote engine, which may be down.
type Factory func(ctx context.Context, config Config) (Adapter, error)

// Engine is an adapter that is linked into a program, under the name that
// writ.yaml knows it by.
type Engine struct {
	// Name is the value of "adapter" in writ.yaml, and the prefix of its failures.
	Name string
	// Evaluator is the name in an envelope's provenance.
	Evaluator string
	// Standalone marks the hub's own evaluator. Any other is delegated to.
	Standalone bool
	// Implicit makes a backend of this name exist without being listed in writ.yaml.
	Implicit bool
	// VerifiesTokens marks an engine that, with a Backend source, itself verifies
	// Passed.Token and that it belongs to the subject.
	VerifiesTokens bool
	// Settings is a JSON Schema whose "properties" are the adapter's own keys, or "".
	// A key that names a file has "x-file": true, so that the hub does
	// not take that file for a manifest.
	Settings string
	// Shared reports whether a backend stands for an engine outside the adapter,
	// which replicas take turns to push to. If it is nil, every backend does,
	// unless the engine is Standalone or Implicit.
	Shared func(Config) bool
	Open   Factory
}

// Source says whose policies decide.
type Source string

// The two sources.
const (
	// Manifest means that the adapter compiles the manifest's policies for its engine.
	Manifest Source = "manifest"
	// Backend means that the engine's own policies decide.
	Backend Source = "backend"
)

// Config is one backend of a deployment.
type Config struct {
	// Name is the backend's name in writ.yaml.
	Name   string
	Source Source
	// Dir is the absolute path that relative paths in Settings start from.
	Dir string
	// Settings is a JSON object of the adapter's own keys. It may be nil.
	Settings json.RawMessage
	// Deployed is set when the adapter serves a deployment, whose replicas share
	// what a remote engine holds. Otherwise the adapter must leave all of that
	// alone: it may read it, or work in a scratch copy that Close removes.
	Deployed bool
	// Instance is a ULID that all the processes of one plugin share, or "" in the hub's
	// own process. Scratch copies that are named by it can be removed after a crash.
	Instance string
	// Timeout is set only for a standalone engine in the hub's own process, whose
	// checks come with no deadline. It must end each call to Check by then itself.
	Timeout time.Duration
}

// Plan is what compiling a system gives.
type Plan struct {
	// Refused lists the actions that the engine cannot express. The hub sends no
	// query for them, and Apply leaves them out.
	Refused []Refusal
	// Text is what the engine is given, for people to read.
	Text string
	// Warnings lists the rules in the engine's own policies or settings that can
	// never fire for this system. Each is a full message for people, which names
	// the file and line where they are known, and says what to do.
	Warnings []string
}

// Refusal says why an engine cannot express an action.
type Refusal struct {
	Type, Action, Policy string
	// Capability is a short, stable name for what the engine lacks, such as "doubles".
	Capability string
	Reason     string
}

// String reads on from the name of a backend.
func (r Refusal) String() string {
	return fmt.Sprintf("cannot express action %q of %s, for its policy %q: %s", r.Action, r.Type, r.Policy, r.Reason)
}

// Update is the state that an engine should have for one version of a system.
type Update struct {
	// Name is the system's name.
	Name string
	// System is nil when the system is gone, so that only Keep remains.
	// Its Version identifies it: no two systems share one.
	System *manifests.System
	// Data is all of the system's data at Revision. It is immutable, and cheap to hold on to.
	Data     *manifests.Dataset
	Revision uint64
	// Change, when set, is how Data differs from the data at revision Since, with
	// each item named once. An adapter that is not at Since ignores it.
	// With no Change, the adapter compares all that the engine holds with Data,
	// and so finds any drift.
	Change *manifests.Change
	Since  uint64
	// Keep lists the system's other versions that checks may still ask about.
	// The adapter drops the rest.
	Keep []string
	// Mode matters only to a Deployed adapter of a remote engine.
	Mode Mode
	// Writer too matters only to such an adapter.
	Writer Writer
}

// Writer says which of a hub's states is behind an Update, since several may be
// pointed at one engine. An adapter marks what it puts there, and removes or
// overwrites only what is the writer's own. What it leaves must never lead to an
// allow that the Update would not give. The zero value is a sync with no state.
type Writer struct {
	// State names the state, in small letters and digits. What is put there with
	// no State is every writer's own, until one that has a State marks it.
	State string
	// Revision is the one from which State has what the Update holds.
	Revision uint64
	// Former has the states that this one was imported from. What each put there
	// up to its revision here is the writer's own.
	Former map[string]uint64
	// Folder names the folder of manifests, as State does the state, and FromFolder
	// is set if the Update holds nothing but what a folder says. What was put there
	// with FromFolder belongs to any writer that has the same Folder.
	Folder     string
	FromFolder bool
	// Transient is set if State ends with the hub. It then marks only what it
	// changes, and with FromFolder does so as if it had no State.
	Transient bool
	// Heir is set if what has no mark is the writer's own, since it had the system
	// in a release that made none.
	Heir bool
	// TakeOver makes all that the engine holds for the system the writer's own.
	TakeOver bool
}

// Mode says what Apply may do to a remote engine that a deployment shares.
type Mode string

// The modes.
const (
	// Follow only reads. Another replica pushes, and until it has, Apply returns PolicyStale.
	Follow Mode = ""
	// Push changes the engine. One replica at a time is asked to.
	Push Mode = "push"
	// DryRun reports what Push would change, and changes nothing, not even in the adapter.
	DryRun Mode = "dry-run"
)

// Report is what Apply did.
type Report struct {
	// Changes has a line for people about each change to a remote engine. A line
	// that starts with "warning: " tells of something that was left as it is.
	Changes []string
}

// Query is one check, after the hub has verified, resolved and gated it.
type Query struct {
	// Version is the System.Version to decide by.
	Version string
	// Facts is all that a Manifest source needs.
	Facts manifests.Facts
	// Explain asks for Answer.Explanation, from an engine that can give one.
	Explain bool
	// Passed is set only for a Backend source.
	Passed *Passed
}

// Passed is the request as an engine with its own policies sees it. Each map
// holds JSON values, with numbers as json.Number: the request's undeclared
// properties, and the resolved values of the declared ones.
type Passed struct {
	Subject, Action, Resource, Context map[string]any
	// Token is the subject's access token, or "".
	Token string
	// TokenSubject is the sub that Token must have. The subject's id may differ
	// from it, since where there are several issuers that also says which.
	TokenSubject string
	Caring       envelope.Descriptor
	// Withdrawn has, by attribute, the roles and groups that a revocation or a directory has taken from the
	// subject. An engine that keeps attributes of its own must not grant by one of these, in any letter case.
	Withdrawn map[string][]string
}

// Answer is an engine's decision on one Query.
type Answer struct {
	// Allow counts only when Failure is empty.
	Allow bool
	// Failure is set when the engine could not decide.
	Failure Failure
	// Message says why, for people.
	Message string
	// Version and Revision are those of the Update that the engine decided by.
	// Report them from the adapter's own state: the hub compares them with its own.
	Version  string
	Revision uint64
	// Matched names the manifest's policies that decided, if the engine can tell:
	// on an allow those of the allow list that held, on a deny those of the deny
	// list that were not false. The engine's own names belong in Diagnostics.
	Matched     []string
	Diagnostics map[string]string
	Explanation *envelope.Step
}

// Listing asks for the ids of one type.
type Listing struct {
	Version string
	// Scope is manifests.ScopeSubject or manifests.ScopeResource.
	Scope manifests.Scope
	Type  string
}

// Failure is a way in which an engine fails to decide. It is also an error, for wrapping.
type Failure string

// The four failures.
const (
	// Unavailable means that the engine cannot be reached, or did not answer in time.
	Unavailable Failure = "unavailable"
	// PolicyStale means that the engine is not known to hold the version or the data asked for.
	PolicyStale Failure = "policy_stale"
	// PartialResult means that the engine's answer was cut short, malformed or about something else.
	PartialResult Failure = "partial_result"
	// RequestIncomplete means that the request lacks something that the engine
	// needs, or holds something that it cannot take.
	RequestIncomplete Failure = "request_incomplete"
)

// Error returns the failure's name.
func (f Failure) Error() string { return string(f) }

// Failed returns the answer for an error: the Failure that it wraps, or else Unavailable.
func Failed(err error) Answer {
	failure, ok := errors.AsType[Failure](err)
	if !ok {
		failure = Unavailable
	}
	return Answer{Failure: failure, Message: err.Error()}
}
