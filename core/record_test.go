package core_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

const clinicManifest = `
version: 1
system: clinic
subjects:
  user:
    attributes: {email: string}
context: {ip: string, note: string, extra: any}
types:
  chart:
    attributes: {diagnosis: string, pages: int}
    relations: {doctor: "[user]"}
    actions:
      read: {allow: [nurse, treats], strategy: affirmative}
      sign: {allow: [inside]}
policies:
  nurse:  {rbac: {roles: [nurse]}}
  treats: {rebac: doctor}
  inside: {abac: 'context.ip.startsWith("10.") && resource.diagnosis != ""'}
data:
  subjects:
    - {type: user, id: nia, roles: [nurse], attributes: {email: nia@clinic.test}}
  resources:
    - {type: chart, id: "1", attributes: {diagnosis: chickenpox, pages: 9007199254740993}}
  relationships:
    - {subject: "user:doc", relation: doctor, resource: "chart:1"}
`

// A contrarian engine denies whatever the native one allows, and quotes all that it is told.
type contrarian struct{ adapters.Adapter }

func (c contrarian) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	answers := c.Adapter.Check(ctx, queries)
	for i, q := range queries {
		answers[i].Allow, answers[i].Matched = false, nil
		answers[i].Message = fmt.Sprint(q.Facts.Resource.ID, q.Facts.Resource.Attributes)
		if q.Passed != nil {
			answers[i].Diagnostics = map[string]string{"context": fmt.Sprintf("%q", q.Passed.Context), "harmless": "kept"}
		}
	}
	return answers
}

// A clinic is a hub with a state, and so a log.
type clinic struct {
	*core.Hub
	t       testing.TB
	options core.Options
}

func clinicOptions(t testing.TB, manifest, config string) core.Options {
	o := core.Options{Dir: t.TempDir(), Config: []byte("version: 1\n" + config)}
	o.Engines = []adapters.Engine{native.Engine(), {
		Name: "contrarian", Evaluator: "plugin:contrarian", Implicit: true,
		Open: func(ctx context.Context, _ adapters.Config) (adapters.Adapter, error) {
			inner, err := native.Open(ctx, adapters.Config{})
			return contrarian{inner}, err
		},
	}}
	if manifest != "" {
		logMust(t, os.WriteFile(filepath.Join(o.Dir, "clinic.yaml"), []byte(manifest), 0o600))
	}
	return o
}

func openClinic(t testing.TB, config string) *clinic {
	t.Helper()
	o := clinicOptions(t, clinicManifest, config)
	o.State, o.Deployed = t.TempDir(), true
	hub, err := core.Open(t.Context(), o)
	logMust(t, err)
	t.Cleanup(func() { logMust(t, hub.Close()) })
	return &clinic{hub, t, o}
}

func logMust(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func onChart(user, action string, context map[string]any) envelope.Request {
	return envelope.Request{
		Subject: envelope.Subject{Type: "user", ID: user}, Action: envelope.Action{Name: action},
		Resource: envelope.Resource{Type: "chart", ID: "1"}, Context: context,
	}
}

func (c *clinic) ask(r envelope.Request) envelope.DecisionEnvelope {
	c.t.Helper()
	return testenv.Valid(c.t, c.Check(core.WithActor(c.t.Context(), "ward"), r))
}

func (c *clinic) records(q core.LogQuery) (all []*core.LogRecord) {
	c.t.Helper()
	for r, err := range c.Log().Search(c.t.Context(), q) {
		logMust(c.t, err)
		if r.Envelope != nil {
			testenv.Valid(c.t, *r.Envelope)
		}
		all = append(all, r)
	}
	return all
}

func (c *clinic) await(kind string) *core.LogRecord {
	c.t.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if all := c.records(core.LogQuery{Kind: kind}); len(all) > 0 {
			return all[0]
		}
	}
	c.t.Fatalf("no %s was logged", kind)
	return nil
}

func (c *clinic) requireIntactWithout(secrets ...string) {
	c.t.Helper()
	chains, err := c.Log().Verify(c.t.Context(), "")
	logMust(c.t, err)
	if chains[0].Problem != "" {
		c.t.Errorf("got the problem %q, want an intact chain", chains[0].Problem)
	}
	for _, r := range c.records(core.LogQuery{}) {
		for _, secret := range secrets {
			if strings.Contains(string(r.Line), secret) {
				c.t.Errorf("%q is in the log: %s", secret, r.Line)
			}
		}
	}
}

// jam makes the log fail from its next rotation, until the function that it returns is called.
func (c *clinic) jam() (mend func()) {
	c.ask(onChart("nia", "read", map[string]any{"note": strings.Repeat("x", 8192)}))
	next := filepath.Join(c.options.State, "decisions-1-000002.jsonl")
	logMust(c.t, os.Mkdir(next, 0o700))
	return func() { logMust(c.t, os.Remove(next)) }
}

func TestADecisionIsLoggedWithItsFactsBeforeItIsAnswered(t *testing.T) {
	c := openClinic(t, "")
	request := onChart("nia", "read", map[string]any{"ip": "10.0.0.1", "undeclared": "unused"})
	request.Subject.Properties = map[string]any{"groups": []string{"night\nshift"}}
	e := c.ask(request)
	r := c.records(core.LogQuery{ID: e.ID})[0]
	want := &core.LoggedFacts{
		Subject:  map[string]any{"roles": []any{"nurse"}, "groups": []any{"night\nshift"}, "email": "nia@clinic.test"},
		Resource: map[string]any{"diagnosis": "chickenpox", "pages": json.Number("9007199254740993")},
		Context:  map[string]any{"ip": "10.0.0.1"},
	}
	if !reflect.DeepEqual(r.Facts, want) || r.Actor != "ward" || !slices.Equal(r.Given, []string{"subject.groups"}) ||
		string(r.Envelope.AppendJSON(nil)) != string(e.AppendJSON(nil)) {
		t.Errorf("got %s, want the same envelope, the actor ward, subject.groups as given, and the facts %+v", r.Line, want)
	}
	c.requireIntactWithout("unused")
}

func TestTheLogIsSearchedInEitherOrder(t *testing.T) {
	c := openClinic(t, "")
	first := c.ask(onChart("nia", "read", nil))
	between := time.Now()
	batch := c.CheckBatch(t.Context(), []envelope.Request{onChart("eve", "read", nil), onChart("doc", "sign", nil), {}})
	for name, tc := range map[string]struct {
		q    core.LogQuery
		want []envelope.DecisionEnvelope
	}{
		"all":      {core.LogQuery{}, append([]envelope.DecisionEnvelope{first}, batch...)},
		"newest":   {core.LogQuery{NewestFirst: true, Effect: envelope.Deny}, []envelope.DecisionEnvelope{batch[2], batch[1], batch[0]}},
		"subject":  {core.LogQuery{Subject: envelope.Ref{Type: "user", ID: "eve"}}, batch[:1]},
		"resource": {core.LogQuery{Resource: envelope.Ref{Type: "chart"}, Since: between}, batch[:2]},
		"action":   {core.LogQuery{Action: "sign", System: "clinic"}, batch[1:2]},
		"until":    {core.LogQuery{Until: between}, []envelope.DecisionEnvelope{first}},
		"actor":    {core.LogQuery{Actor: "ward"}, []envelope.DecisionEnvelope{first}},
		"none":     {core.LogQuery{Resource: envelope.Ref{ID: "nia"}}, nil},
	} {
		tc.q.Kind = "decision"
		if got := c.records(tc.q); !slices.EqualFunc(got, tc.want, func(r *core.LogRecord, e envelope.DecisionEnvelope) bool { return r.Envelope.ID == e.ID }) {
			t.Errorf("%s: got %d records, want the %d of the case, in order", name, len(got), len(tc.want))
		}
	}
}

func TestReplicasChainsAreMergedByTime(t *testing.T) {
	c := openClinic(t, "")
	o := clinicOptions(t, clinicManifest, "")
	o.State = t.TempDir()
	other, err := core.Open(t.Context(), o)
	logMust(t, err)
	want := []string{c.ask(onChart("a", "read", nil)).ID, other.Check(t.Context(), onChart("b", "read", nil)).ID, c.ask(onChart("c", "read", nil)).ID}
	logMust(t, errors.Join(other.Close(), os.Rename(filepath.Join(o.State, "decisions-1-000001.jsonl"), filepath.Join(c.options.State, "decisions-2-000001.jsonl"))))
	for _, newestFirst := range []bool{false, true} {
		got := c.records(core.LogQuery{Kind: "decision", NewestFirst: newestFirst})
		if !slices.EqualFunc(got, want, func(r *core.LogRecord, id string) bool { return r.Envelope.ID == id }) {
			t.Errorf("newest first %v: the order is wrong", newestFirst)
		}
		slices.Reverse(want)
	}
}

func TestMaskedFieldsAndTokensShowNowhereInTheLog(t *testing.T) {
	const jwt = "eyJhbGciOiJub25lIn0.eyJzdWIiOiJuaWEifQ.c2ln"
	c := openClinic(t, `
log: {mask: [resource.diagnosis, email, context.card.number]}
backends: {own: {adapter: contrarian, source: backend}}
routes: [{action: sign, backend: own}, {shadow: contrarian, backend: native}]`)
	request := onChart("nia", "sign", map[string]any{"card": map[string]any{"number": "4111 1111"}, "note": "Bearer " + jwt, "header": jwt, "ip": "10.0.0.1"})
	request.Explain = true
	e := c.ask(request)
	if !strings.Contains(e.Message, "chickenpox") {
		t.Errorf("the caller's own answer was masked: %+v", e)
	}
	r := c.records(core.LogQuery{ID: e.ID})[0]
	if want := []string{"context.card", "context.header", "context.note", "resource.diagnosis", "subject.email"}; !slices.Equal(r.Masked, want) ||
		r.Facts.Context["ip"] != "10.0.0.1" || r.Envelope.Diagnostics["harmless"] != "kept" {
		t.Errorf("got %s, want %v masked and the rest kept", r.Line, want)
	}

	request = onChart("nia", "read", nil)
	request.Explain = true
	c.ask(request)
	request.Subject.Token, request.ID, request.Context = "an-opaque-access-token", "for an-opaque-access-token", map[string]any{"note": "an-opaque-access-token"}
	c.ask(request)
	_, err := c.Write(t.Context(), "clinic", manifests.Change{Write: manifests.Data{Resources: []manifests.Entity{{
		Ref: envelope.Ref{Type: "chart", ID: "2"}, Attributes: manifests.Attributes{{Name: "diagnosis", Value: manifests.String("measles")}},
	}}}})
	logMust(t, err)
	c.await("disagreement")
	if changes := c.records(core.LogQuery{Kind: "change", System: "clinic", NewestFirst: true}); changes[0].Change.Kind != "write" || changes[0].Change.Revision != 2 {
		t.Errorf("got %s, want a write at revision 2", changes[0].Line)
	}
	c.requireIntactWithout("chickenpox", "measles", "nia@", "4111", jwt, "an-opaque")
}

func TestMaskedIDsShowNowhereInTheLog(t *testing.T) {
	c := openClinic(t, "log: {mask: [id]}\nroutes: [{backend: contrarian}]")
	request := onChart("patient-zero", "read", nil)
	request.Resource.ID = "case-4711"
	x, err := c.Log().Explain(t.Context(), c.ask(request).ID)
	logMust(t, err)
	if x.Explanation != nil || !strings.Contains(x.Limits[0], "masked") {
		t.Errorf("got %+v, want no explanation, and a limit about masking", x)
	}
	c.requireIntactWithout("patient-zero", "case-4711")
}

func TestAShadowsDisagreementIsLoggedWithBothEnvelopes(t *testing.T) {
	c := openClinic(t, "routes: [{backend: native, shadow: contrarian}]")
	e := c.ask(onChart("nia", "read", nil))
	if r := c.await("disagreement"); r.Envelope.ID != e.ID || !r.Envelope.Allowed() || r.Shadow.Allowed() || r.Shadow.Provenance.Backend != "contrarian" {
		t.Errorf("got %s, want the allow %s beside a deny from the shadow contrarian", r.Line, e.ID)
	}
}

func TestALogThatCannotBeWrittenDeniesUntilItCan(t *testing.T) {
	c := openClinic(t, "log: {rotate_bytes: 8192, checkpoint: 1h}")
	c.Stats()
	mend := c.jam()
	e := c.ask(onChart("nia", "read", nil))
	if _, err := c.Remove(t.Context(), "clinic"); err == nil {
		t.Error("a change went unlogged")
	}
	if e.Effect != envelope.Deny || !e.Failed || e.Reason != "log_unavailable" || e.MatchedPolicies != nil || e.Caring.Findings[0].Code != "WRIT-LOG-UNAVAILABLE" {
		t.Errorf("got %+v, want a failed deny for log_unavailable, with its finding and no matched policies", e)
	}
	if stats := c.Stats(); stats.Log.Denied != 2 || stats.Failures["log_unavailable"] != 1 || stats.Decisions["native"].Allowed != 1 {
		t.Errorf("got %+v, want 2 denied for the log, 1 log_unavailable failure and 1 native allow", stats)
	}
	mend()
	if e := c.ask(onChart("nia", "read", nil)); !e.Allowed() || c.Stats().Log.Problem != nil {
		t.Errorf("it did not recover: %+v", e)
	}
	if gap := c.await("gap"); gap.Denied != 2 || gap.Unlogged != 0 {
		t.Errorf("got %s, want 2 denied and none unlogged", gap.Line)
	}
	c.requireIntactWithout()
}

func TestAnOperatorMayChooseAGapOverDenying(t *testing.T) {
	c := openClinic(t, "log: {rotate_bytes: 8192, checkpoint: 1h, on_failure: continue}")
	mend := c.jam()
	for _, e := range c.CheckBatch(t.Context(), []envelope.Request{onChart("nia", "read", nil), onChart("doc", "read", nil)}) {
		if !e.Allowed() {
			t.Errorf("got %+v, want an allow", e)
		}
	}
	mend()
	c.ask(onChart("nia", "read", nil))
	if gap := c.await("gap"); gap.Unlogged != 2 || c.Stats().Log.Unlogged != 2 {
		t.Errorf("got %s, want 2 unlogged, there and in the stats", gap.Line)
	}
}

func TestBadLogSettingsAreRefusedByLine(t *testing.T) {
	for _, setting := range []string{"mask: [user.email]", "timeout: soon", "on_failure: allow", "rotate_bytes: 1", "masks: []"} {
		_, err := core.Open(t.Context(), clinicOptions(t, clinicManifest, "log:\n  "+setting))
		if err == nil || !strings.Contains(err.Error(), "writ.yaml:3") {
			t.Errorf("%s: got %v, want an error at writ.yaml:3", setting, err)
		}
	}
}

func TestTheLogOfADatabaseIsFoundByItsAddressAlone(t *testing.T) {
	home := t.TempDir()
	t.Setenv("XDG_STATE_HOME", home)
	t.Setenv("WRIT_LOG_DIR", "")
	dir := func(state, config string) string {
		log, err := core.OpenLog(core.Options{State: state, Config: []byte("version: 1\n" + config)})
		logMust(t, err)
		return log.Dir()
	}
	usual := dir("postgres://writ:hunter2@db/writ", "")
	if !strings.HasPrefix(usual, home) || usual != dir("postgresql://auditor:other@DB:5432/writ?sslmode=disable", "") || usual == dir("postgres://writ:hunter2@db/other", "") {
		t.Errorf("got %s, want a folder under %s that depends only on the host and the database", usual, home)
	}
	if got := dir("postgres://db/writ", fmt.Sprintf("log: {dir: %q}", home)); got != home {
		t.Errorf("with log.dir: %s", got)
	}
	t.Setenv("WRIT_LOG_DIR", "elsewhere")
	if got := dir("postgres://db/writ", "log: {dir: here}"); got != "elsewhere" {
		t.Errorf("with WRIT_LOG_DIR: %s", got)
	}
}

func FuzzAnyRequestLeavesOneReadableRecord(f *testing.F) {
	f.Add("nia", `{"note":"a\nb","extra":{"a":[1.5,true,"\u2028"]}}`)
	f.Add("\"}\n{\"v\":1,\xff", `{"ip":7}`)
	f.Add(`,"hash":"`, `{"extra":18446744073709551615,"note":"eyJhbGciOiJub25l.e30."}`)
	c := openClinic(f, "log: {mask: [context.ip]}")
	f.Fuzz(func(t *testing.T, user, context string) {
		request := onChart(user, "sign", nil)
		_ = json.Unmarshal([]byte(context), &request.Context)
		e := c.Check(t.Context(), request)
		for r, err := range c.Log().Search(t.Context(), core.LogQuery{Kind: "decision", NewestFirst: true}) {
			logMust(t, err)
			if r.Envelope.ID != e.ID || r.Envelope.Reason != e.Reason {
				t.Errorf("got %s, want the decision %s with the reason %s", r.Line, e.ID, e.Reason)
			}
			break
		}
	})
}

func BenchmarkLoggedChecks(b *testing.B) {
	for _, size := range []int{1, 100} {
		b.Run(fmt.Sprint("batch of ", size), func(b *testing.B) {
			c := openClinic(b, "log: {keep_files: 2}")
			requests := slices.Repeat([]envelope.Request{onChart("nia", "read", nil)}, size)
			b.SetParallelism(16)
			b.ReportAllocs()
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					c.CheckBatch(context.Background(), requests)
				}
			})
			b.ReportMetric(float64(b.N*size)/b.Elapsed().Seconds(), "decisions/s")
		})
	}
}
