package plugin_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func TestAPluginAnswersAsItsAdapterDoesInProcess(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t, command("plugin")), t.Context()
	direct, _ := native.Open(ctx, adapters.Config{})
	if _, err := direct.Apply(ctx, r.update(1)); err != nil {
		t.Fatal(err)
	}
	var queries []adapters.Query
	for _, version := range []string{r.system.Version, "another"} {
		for _, user := range []string{"ann", "bob"} {
			queries = append(queries, adapters.Query{Version: version, Explain: true, Facts: manifests.Facts{
				Subject:  manifests.Entity{Ref: envelope.Ref{Type: "user", ID: user}},
				Resource: manifests.Entity{Ref: envelope.Ref{Type: "doc", ID: "1"}}, Action: "read",
			}})
		}
	}
	if got, want := r.Check(ctx, queries), direct.Check(ctx, queries); !reflect.DeepEqual(got, want) || !got[0].Allow {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
	plan, err := r.Compile(ctx, r.system)
	if want, _ := direct.Compile(ctx, r.system); err != nil || plan.Text != want.Text || plan.Refused[0].Reason != describe(r.update(1))[2] {
		t.Errorf("got %+v, %v\nwant %+v", plan, err, want)
	}
	if ids, err := r.List(ctx, adapters.Listing{Version: "v", Scope: manifests.ScopeSubject, Type: "user"}); err != nil || !slices.Equal(ids, []string{"v", "subject", "user"}) {
		t.Errorf("listed %v, %v", ids, err)
	}
}

func TestConcurrentCallersGetTheirOwnAnswers(t *testing.T) {
	t.Parallel()
	r := newRig(t, command("plugin"))
	var all sync.WaitGroup
	for i := range 200 {
		all.Go(func() {
			for j := range 20 {
				user := []string{"ann", "bob"}[(i+j)%2]
				if answer := r.ask(user); answer.Failure != "" || answer.Allow != (user == "ann") {
					t.Errorf("%s got %+v, want an allow for ann and a deny for bob", user, answer)
				}
			}
		})
	}
	all.Wait()
}

func TestTheAdapterGetsEachUpdateAsTheHubGaveIt(t *testing.T) {
	t.Parallel()
	r, next := newRig(t, command("plugin")), docs(t, "docs", "editor")
	var many []string
	for i := range 6000 { // more than one message, and more than gRPC's usual limit
		many = append(many, strings.Repeat("u", 800)+strconv.Itoa(i))
	}
	add, remove := manifests.Change{Write: viewers(many...)}, manifests.Change{Write: viewers("bob"), Delete: viewers(many...)}
	first := r.system.Data
	second := first.Apply(add)
	third := second.Apply(remove)
	for i, u := range []adapters.Update{
		{System: r.system, Data: second, Revision: 2, Since: 1, Change: &add},
		{System: r.system, Data: third, Revision: 3, Since: 2, Change: &remove, Mode: adapters.DryRun},
		{System: r.system, Data: third, Revision: 3, Since: 2, Change: &remove},
		{System: r.system, Data: third, Revision: 3, Writer: adapters.Writer{State: "s", Revision: 4, Former: map[string]uint64{"old": 2}, FromFolder: true, Heir: true}},
		{System: r.system, Data: third, Revision: 3, Writer: adapters.Writer{Folder: "f", FromFolder: true, Transient: true}},
		{System: r.system, Data: third, Revision: 3, Writer: adapters.Writer{TakeOver: true}},
		{System: r.system, Data: third, Revision: 3, Since: 3, Change: &manifests.Change{}},
		{System: next, Data: first, Revision: 4, Keep: []string{r.system.Version}},
		{System: r.system, Data: first, Revision: 6, Since: 5, Change: &manifests.Change{Delete: viewers("bob")}, Keep: []string{next.Version}},
		{Keep: []string{next.Version}},
		{},
		{System: next, Revision: 7},
	} {
		u.Name = "docs"
		if got, want := r.apply(u).Changes[:4], describe(u); !slices.Equal(got, want) {
			t.Fatalf("update %d arrived as %.300q\nwant %.300q", i, got, want)
		}
	}
}

func TestDataThatThePluginHoldsIsNotSentAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t, command("plugin"))
	r.system = docs(t, "docs", "editor")
	plan, err := r.Compile(t.Context(), r.system)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := r.Apply(t.Context(), r.update(revisionStale)); err == nil {
		t.Fatal("the first Apply did not fail")
	}
	staged := r.update(2)
	staged.System, staged.Keep = docs(t, "docs", "viewer"), []string{r.system.Version}
	for i, u := range []adapters.Update{r.update(2), r.update(2), staged, r.update(2)} {
		if got, want := r.apply(u).Changes[4], plan.Refused[0].Capability; got != want {
			t.Errorf("update %d has the data at %s, and Compile had it at %s", i, got, want)
		}
	}
}

func TestErrorsKeepTheirKind(t *testing.T) {
	t.Parallel()
	r := newRig(t, command("plugin"))
	_, err := r.Apply(t.Context(), r.update(revisionRefused))
	if _, transient := errors.AsType[adapters.Failure](err); transient || err == nil || err.Error() != "the manifest is wrong" {
		t.Errorf("a refusal became %v", err)
	}
	report, err := r.Apply(t.Context(), r.update(revisionStale))
	if !errors.Is(err, adapters.PolicyStale) || err.Error() != "policy_stale: not pushed yet" || len(report.Changes) != 1 {
		t.Errorf("a failure became %v, with %v", err, report)
	}
	if ids, err := r.List(t.Context(), adapters.Listing{}); ids != nil || !errors.Is(err, adapters.PartialResult) {
		t.Errorf("a failed listing became %v, %v", ids, err)
	}
	_, err = command("plugin").Open(t.Context(), adapters.Config{Settings: []byte(`{"Refuse": true}`)})
	if _, transient := errors.AsType[adapters.Failure](err); transient || err == nil || err.Error() != "the settings are wrong" {
		t.Errorf("bad settings became %v", err)
	}
}

func TestABadCallFailsAlone(t *testing.T) {
	t.Parallel()
	r := newRig(t, command("plugin"))
	pid := r.pid()
	for user, want := range map[string]adapters.Failure{
		"panic": adapters.Unavailable, "short": adapters.PartialResult, "both": adapters.PartialResult, "\xff": adapters.RequestIncomplete,
	} {
		if answer := r.ask(user); answer.Allow || answer.Failure != want {
			t.Errorf("%q got %+v, want %s", user, answer, want)
		}
	}
	if r.pid() != pid {
		t.Error("the process was replaced")
	}
}

func TestASlowCheckHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	r := newRig(t, command("plugin"))
	var slow sync.WaitGroup
	for range 100 {
		slow.Go(func() {
			if answer := r.ask("wait"); answer.Failure != "" {
				t.Errorf("the slow check got %+v, want no failure", answer)
			}
		})
	}
	for range 100 {
		if answer := r.ask("ann"); !answer.Allow {
			t.Errorf("got %+v, want an allow", answer)
		}
	}
	r.ask("release")
	slow.Wait()
}

func TestACrashedPluginComesBackWithItsState(t *testing.T) {
	t.Parallel()
	r, staged, other, gone := newRig(t, command("plugin")), docs(t, "docs", "editor"), docs(t, "other", "viewer"), docs(t, "gone", "viewer")
	change := manifests.Change{Write: viewers("bob"), Delete: viewers("ann")}
	r.apply(adapters.Update{Name: "docs", System: r.system, Data: r.system.Data.Apply(change), Revision: 2, Since: 1, Change: &change, Mode: adapters.Push})
	r.apply(adapters.Update{Name: "docs", System: staged, Data: staged.Data, Revision: 3, Keep: []string{r.system.Version}})
	r.apply(adapters.Update{Name: "docs", System: r.system, Data: r.system.Data, Revision: 9, Mode: adapters.DryRun})
	r.apply(adapters.Update{Name: "other", System: other, Data: other.Data, Revision: 4})
	r.apply(adapters.Update{Name: "gone", System: gone, Data: gone.Data, Revision: 5})
	r.apply(adapters.Update{Name: "gone"})
	for range 3 {
		before := r.pid()
		if answer := r.ask("crash"); answer.Failure != adapters.Unavailable {
			t.Fatalf("the crash gave %+v", answer)
		}
		if r.pid() == before {
			t.Fatal("the process is the same")
		}
		if ann, bob := r.ask("ann"), r.ask("bob"); ann.Allow || !bob.Allow || bob.Revision != 2 {
			t.Errorf("ann got %+v, and bob %+v; want a deny for ann, and an allow for bob at revision 2", ann, bob)
		}
		if mode := r.ask("self").Diagnostics["mode"]; mode != string(adapters.Follow) {
			t.Errorf("the replay had the mode %q", mode)
		}
		eventually(t, "every version is back", func() bool {
			return ask(t.Context(), r, staged.Version, "ann").Revision == 3 && ask(t.Context(), r, other.Version, "ann").Revision == 4
		})
		if answer := ask(t.Context(), r, gone.Version, "ann"); answer.Failure != adapters.PolicyStale {
			t.Errorf("a removed system gave %+v", answer)
		}
	}
}

func TestTheProcessesOfOnePluginShareAnInstance(t *testing.T) {
	t.Parallel()
	r, other := newRig(t, command("plugin")), newRig(t, command("plugin"))
	instance := func(r rig) string { r.pid(); return r.ask("self").Diagnostics["instance"] }
	first := instance(r)
	r.ask("crash")
	if next := instance(r); first == "" || next != first || instance(other) == first {
		t.Errorf("got %q, then %q, and from another plugin %q; want the first two to be one instance, and the third another", first, next, instance(other))
	}
}

func TestADeadlockedPluginIsReplaced(t *testing.T) {
	t.Parallel()
	r := newRig(t, command("plugin"))
	before := r.pid()
	eventually(t, "it deadlocks", func() bool {
		if answer := r.askWithin(200*time.Millisecond, "deadlock"); answer.Failure != adapters.Unavailable {
			t.Fatalf("got %+v, want the failure unavailable", answer)
		}
		return r.askWithin(200*time.Millisecond, "ann").Failure != ""
	})
	// The hub applies again after a failure, and that call sticks too.
	if _, err := r.Apply(t.Context(), r.update(1)); err != nil && !errors.Is(err, adapters.Unavailable) {
		t.Error(err)
	}
	eventually(t, "another process decides", func() bool { return r.pid() != before })
}

func TestAPluginThatWaitsOrLoadsIsLeftAlone(t *testing.T) {
	t.Parallel()
	for name, user := range map[string]string{"a slow engine": "wait", "a long Apply": "ann"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, command("plugin"))
			before := r.pid()
			ctx, done := context.WithTimeout(t.Context(), 4*time.Second)
			var checks sync.WaitGroup
			checks.Go(func() {
				for ctx.Err() == nil {
					r.askWithin(100*time.Millisecond, user)
				}
			})
			if user == "ann" {
				r.apply(r.update(revisionSlow))
			}
			checks.Wait()
			done()
			if r.pid() != before {
				t.Error("the process was replaced")
			}
		})
	}
}

func TestAPluginThatCannotStartSaysWhy(t *testing.T) {
	t.Parallel()
	missing, altered := command("plugin"), command("plugin")
	missing.Path, altered.SHA256 = filepath.Join(t.TempDir(), "absent"), strings.Repeat("0", 64)
	if missing.Verify() == nil || altered.Verify() == nil || command("plugin").Verify() != nil {
		t.Error("Verify does not tell a file that can run from one that cannot")
	}
	for why, c := range map[string]adapters.Factory{
		"cannot run": missing.Open, "sha256": altered.Open, "exit status 3": command("crash").Open,
		"printed to standard output": command("noisy").Open, "no handshake": command("mute").Open,
	} {
		t.Run(why, func(t *testing.T) {
			t.Parallel()
			a, err := c(t.Context(), adapters.Config{})
			if err != nil {
				t.Fatal(err)
			}
			answer := ask(t.Context(), a, "v", "ann")
			if answer.Failure != adapters.Unavailable || !strings.Contains(answer.Message, why) || strings.Contains(answer.Message, "hunter2") {
				t.Errorf("got %+v, want the failure unavailable, with %q and without the secret", answer, why)
			}
			if _, err := a.Compile(t.Context(), docs(t, "docs", "viewer")); !errors.Is(err, adapters.Unavailable) {
				t.Errorf("Compile gave %v", err)
			}
			if err := a.Close(); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestTheChecksumIsVerifiedAtEveryStart(t *testing.T) {
	c := command("plugin")
	program, err := os.ReadFile(c.Path)
	if err != nil {
		t.Fatal(err)
	}
	c.Path, c.SHA256 = filepath.Join(t.TempDir(), filepath.Base(c.Path)), fmt.Sprintf("%X", sha256.Sum256(program))
	install := func(content []byte) {
		if err := errors.Join(os.WriteFile(c.Path+".new", content, 0o700), os.Rename(c.Path+".new", c.Path)); err != nil {
			t.Fatal(err)
		}
	}
	install(program)
	r := newRig(t, c)
	install(append(slices.Clip(program), 0))
	r.ask("crash")
	eventually(t, "the altered file is refused", func() bool {
		answer := r.ask("ann")
		if answer.Allow {
			t.Fatal("the altered file ran")
		}
		return strings.Contains(answer.Message, "sha256")
	})
	install(program)
	eventually(t, "the restored file runs", func() bool { return r.ask("ann").Allow })
}

func TestAPluginGetsOnlyItsOwnEnvironmentAndAlwaysADeadline(t *testing.T) {
	t.Setenv("HUB_SECRET", "hunter2")
	seen := newRig(t, command("plugin")).ask("self").Diagnostics
	for _, variable := range strings.Split(seen["env"], "\n") {
		if name, _, _ := strings.Cut(variable, "="); !strings.HasPrefix(name, "PLUGIN_") && !slices.Contains([]string{"ROLE", "GORACE", "WRIT_PLUGIN"}, name) {
			t.Errorf("it has %s", name)
		}
	}
	if seen["bounded"] != "true" {
		t.Error("the check had no deadline")
	}
}

func TestTheHopIsASpanAndTheAdapterContinuesIt(t *testing.T) {
	t.Parallel()
	r, spans := newRig(t, command("plugin")), tracetest.NewSpanRecorder()
	ctx, parent := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)).Tracer("test").Start(t.Context(), "check")
	seen := ask(ctx, r, r.system.Version, "self").Diagnostics["span"]
	ended := spans.Ended()
	if len(ended) != 1 || ended[0].Name() != "plugin.Check" || ended[0].Parent().SpanID() != parent.SpanContext().SpanID() {
		t.Fatalf("the spans are %v", ended)
	}
	if rpcCall := ended[0].SpanContext(); seen != rpcCall.TraceID().String()+rpcCall.SpanID().String() {
		t.Errorf("the adapter saw %s, and the hop is %v", seen, rpcCall)
	}
}

func TestCloseReachesTheAdapter(t *testing.T) {
	t.Parallel()
	a, err := command("plugin").Open(t.Context(), adapters.Config{Settings: []byte(`{"Closed": "absent/folder"}`), Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	if err := a.Close(); err == nil || !strings.Contains(err.Error(), "absent") {
		t.Errorf("the adapter's error became %v", err)
	}
	if answer := ask(t.Context(), a, "v", "ann"); answer.Failure != adapters.Unavailable {
		t.Errorf("a closed plugin answered %+v", answer)
	}
}

func BenchmarkCheck(b *testing.B) {
	r := newRig(b, command("plugin"))
	queries := []adapters.Query{{Version: r.system.Version, Facts: manifests.Facts{
		Subject: manifests.Entity{Ref: envelope.Ref{Type: "user", ID: "ann"}, Attributes: manifests.Attributes{
			{Name: manifests.Roles, Value: manifests.StringList([]string{"editor", "accountant"})},
		}},
		Resource: manifests.Entity{Ref: envelope.Ref{Type: "doc", ID: "1"}, Attributes: manifests.Attributes{{Name: manifests.Owner, Value: manifests.String("ann")}}},
		Action:   "read", Now: time.Now(),
	}}}
	b.ReportAllocs()
	b.SetParallelism(16)
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if answer := r.Check(b.Context(), queries)[0]; !answer.Allow {
				b.Errorf("got %+v, want an allow", answer)
			}
		}
	})
}
