package plugin_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/adapters/plugin"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// TestMain lets the test binary play a plugin, or a hub that can be killed.
func TestMain(m *testing.M) {
	switch os.Getenv("ROLE") {
	case "":
		os.Exit(m.Run())
	case "crash":
		os.Exit(3)
	case "mute":
		time.Sleep(time.Hour)
	case "noisy":
		fmt.Println("starting with the key hunter2")
	case "hub":
		playHub()
		return
	}
	plugin.Serve(openProbe)
}

func command(role string) plugin.Command {
	self, _ := os.Executable()
	return plugin.Command{Path: self, Env: []string{"ROLE=" + role, "GORACE=atexit_sleep_ms=0"}, Timeout: time.Minute}
}

// A probe is the native evaluator, made to misbehave for certain subjects and
// revisions. Its answers and reports tell what it was given.
type probe struct {
	adapters.Adapter
	settings settings
	instance string
	// lock is held by a slow Apply, and for ever after a deadlock.
	lock    sync.RWMutex
	release chan struct{}
	applies sync.Map // version to the mode of its last Apply
}

type settings struct {
	Refuse bool
	// Closed is a file that Close writes.
	Closed string
}

const (
	revisionRefused = 1000 + iota
	revisionStale
	revisionSlow
)

func openProbe(ctx context.Context, config adapters.Config) (adapters.Adapter, error) {
	p := &probe{instance: config.Instance, release: make(chan struct{})}
	if err := json.Unmarshal(config.Settings, &p.settings); err != nil && config.Settings != nil {
		return nil, err
	}
	if p.settings.Refuse {
		return nil, errors.New("the settings are wrong")
	}
	var err error
	p.Adapter, err = native.Open(ctx, config)
	return p, err
}

func (p *probe) Apply(ctx context.Context, u adapters.Update) (adapters.Report, error) {
	p.lock.Lock()
	defer p.lock.Unlock()
	switch u.Revision {
	case revisionRefused:
		return adapters.Report{}, errors.New("the manifest is wrong")
	case revisionStale:
		return adapters.Report{Changes: []string{"half"}}, fmt.Errorf("%w: not pushed yet", adapters.PolicyStale)
	case revisionSlow:
		time.Sleep(4 * time.Second)
	}
	if u.System != nil {
		p.applies.Store(u.System.Version, string(u.Mode))
	}
	_, err := p.Adapter.Apply(ctx, u)
	return adapters.Report{Changes: append(describe(u), fmt.Sprintf("%p", u.Data))}, err
}

// Compile gives the address of the data, as Apply does. Data that was sent again would have another.
func (p *probe) Compile(ctx context.Context, system *manifests.System) (adapters.Plan, error) {
	plan, err := p.Adapter.Compile(ctx, system)
	plan.Refused = []adapters.Refusal{{Type: "doc", Reason: describe(adapters.Update{Data: system.Data})[2], Capability: fmt.Sprintf("%p", system.Data)}}
	return plan, err
}

// describe gives the same lines for equal updates.
func describe(u adapters.Update) []string {
	data, _ := json.Marshal((*manifests.Dataset)(nil).Diff(u.Data))
	change, _ := json.Marshal(u.Change)
	var version string
	if u.System != nil {
		version = u.System.Version + string(u.System.Definition())
	}
	return []string{fmt.Sprint(u.Name, u.Revision, u.Since, u.Keep, u.Mode, u.Writer), version, string(data), string(change)}
}

func (p *probe) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	switch queries[0].Facts.Subject.ID {
	case "crash":
		os.Exit(4)
	case "panic":
		panic("no")
	case "deadlock":
		p.lock.Lock()
	case "short":
		return nil
	case "both":
		return []adapters.Answer{{Allow: true, Failure: "novel", Message: "\xff"}}
	case "wait":
		select {
		case <-p.release:
		case <-ctx.Done():
		}
	case "release":
		close(p.release)
	}
	p.lock.RLock()
	defer p.lock.RUnlock()
	answers := p.Adapter.Check(ctx, queries)
	if queries[0].Facts.Subject.ID == "self" {
		_, bounded := ctx.Deadline()
		mode, _ := p.applies.Load(queries[0].Version)
		span := trace.SpanContextFromContext(ctx)
		answers[0].Diagnostics = map[string]string{
			"pid": strconv.Itoa(os.Getpid()), "env": strings.Join(os.Environ(), "\n"), "bounded": strconv.FormatBool(bounded),
			"mode": fmt.Sprint(mode), "instance": p.instance, "span": span.TraceID().String() + span.SpanID().String(),
		}
	}
	return answers
}

func (*probe) List(_ context.Context, l adapters.Listing) ([]string, error) {
	if l.Type == "" {
		return []string{"part"}, fmt.Errorf("%w: cut short", adapters.PartialResult)
	}
	return []string{l.Version, string(l.Scope), l.Type}, nil
}

func (p *probe) Close() error {
	if p.settings.Closed == "" {
		return nil
	}
	fmt.Fprintln(os.Stderr, "closing")
	return os.WriteFile(p.settings.Closed, nil, 0o600)
}

// playHub prints its plugin's process id, and closes the plugin when its input ends.
func playHub() {
	settings, _ := json.Marshal(settings{Closed: os.Getenv("CLOSED")})
	a, err := command("plugin").Open(context.Background(), adapters.Config{Settings: settings})
	if err != nil {
		panic(err)
	}
	fmt.Println(ask(context.Background(), a, "", "self").Diagnostics["pid"])
	_, _ = fmt.Scanln()
	if err := a.Close(); err != nil {
		panic(err)
	}
}

func ask(ctx context.Context, a adapters.Adapter, version, user string) adapters.Answer {
	return a.Check(ctx, []adapters.Query{{Version: version, Facts: manifests.Facts{
		Subject:  manifests.Entity{Ref: envelope.Ref{Type: "user", ID: user}},
		Resource: manifests.Entity{Ref: envelope.Ref{Type: "doc", ID: "1"}}, Action: "read",
	}}})[0]
}

func docs(t testing.TB, name, relation string) *manifests.System {
	t.Helper()
	system, err := manifests.ParseSystem("", fmt.Appendf(nil, `
version: 1
system: %s
types: {doc: {relations: {viewer: "[user]", editor: "[user]"}, actions: {read: {allow: [p]}}}}
policies: {p: {rebac: %s}}
data: {relationships: [{subject: "user:ann", relation: viewer, resource: "doc:1"}]}`, name, relation))
	if err != nil {
		t.Fatal(err)
	}
	return system
}

func viewers(users ...string) (data manifests.Data) {
	for _, user := range users {
		data.Relationships = append(data.Relationships, manifests.Relationship{
			Resource: envelope.Ref{Type: "doc", ID: "1"}, Relation: "viewer", Subject: envelope.Ref{Type: "user", ID: user},
		})
	}
	return data
}

// A rig is a plugin that holds a system in which ann may read.
type rig struct {
	adapters.Adapter
	t      testing.TB
	system *manifests.System
}

func open(t testing.TB, c plugin.Command, config adapters.Config) adapters.Adapter {
	t.Helper()
	a, err := c.Open(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := a.Close(); err != nil {
			t.Error(err)
		}
	})
	return a
}

func newRig(t testing.TB, c plugin.Command) rig {
	t.Helper()
	r := rig{open(t, c, adapters.Config{Name: "probe"}), t, docs(t, "docs", "viewer")}
	r.apply(r.update(1))
	return r
}

func (r rig) update(revision uint64) adapters.Update {
	return adapters.Update{Name: r.system.Name, System: r.system, Data: r.system.Data, Revision: revision, Mode: adapters.Push}
}

func (r rig) apply(u adapters.Update) adapters.Report {
	r.t.Helper()
	report, err := r.Apply(r.t.Context(), u)
	if err != nil {
		r.t.Fatal(err)
	}
	return report
}

func (r rig) ask(user string) adapters.Answer { return ask(r.t.Context(), r, r.system.Version, user) }

func (r rig) askWithin(timeout time.Duration, user string) adapters.Answer {
	ctx, cancel := context.WithTimeout(r.t.Context(), timeout)
	defer cancel()
	return ask(ctx, r, r.system.Version, user)
}

// pid waits for a process that decides.
func (r rig) pid() (pid int) {
	r.t.Helper()
	eventually(r.t, "the plugin decides", func() bool {
		answer := r.askWithin(time.Second, "self")
		if answer.Failure != "" && answer.Failure != adapters.Unavailable {
			r.t.Fatalf("meanwhile it answered %+v", answer)
		}
		pid, _ = strconv.Atoi(answer.Diagnostics["pid"])
		return answer.Failure == ""
	})
	return pid
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it never came about that %s", what)
		}
	}
}
