package cedar_test

import (
	"encoding/json"
	"slices"
	"strconv"
	"testing"
	"time"

	cedargo "github.com/cedar-policy/cedar-go"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv/policygen"
	"github.com/writ/writ/manifests"
)

type object = map[string]any

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

// A pair is Cedar and the native evaluator, holding one system.
type pair struct {
	system        *manifests.System
	cedar, native adapters.Adapter
	plan          adapters.Plan
}

func newPair(t testing.TB, manifest any) pair {
	t.Helper()
	text, isText := manifest.(string)
	if !isText {
		text = string(must(json.Marshal(manifest))(t))
	}
	p := pair{
		system: must(manifests.ParseSystem("manifest.yaml", []byte(text)))(t),
		cedar:  must(cedar.Open(t.Context(), adapters.Config{}))(t), native: must(native.Open(t.Context(), adapters.Config{}))(t),
	}
	p.plan = must(p.cedar.Compile(t.Context(), p.system))(t)
	must(cedargo.NewPolicyListFromBytes("plan", []byte(p.plan.Text)))(t)
	for _, a := range []adapters.Adapter{p.cedar, p.native} {
		must(a.Apply(t.Context(), adapters.Update{Name: p.system.Name, System: p.system, Data: p.system.Data, Revision: 1}))(t)
	}
	return p
}

func (p pair) query(t testing.TB, r envelope.Request, now time.Time) []adapters.Query {
	t.Helper()
	return []adapters.Query{{Version: p.system.Version, Facts: must(p.system.Resolve(&r, p.system.Data, now))(t)}}
}

// agree returns Cedar's answer, and fails the test unless it is the native one.
func (p pair) agree(t testing.TB, r envelope.Request, now time.Time) adapters.Answer {
	t.Helper()
	query := p.query(t, r, now)
	got, want := p.cedar.Check(t.Context(), query)[0], p.native.Check(t.Context(), query)[0]
	if got.Allow != want.Allow || got.Failure != want.Failure || !slices.Equal(got.Matched, want.Matched) {
		var sources []string
		a := p.system.Types[r.Resource.Type].Actions[r.Action.Name]
		for _, policy := range slices.Concat(a.Allow, a.Deny) {
			if policy.Condition != nil {
				sources = append(sources, policy.Condition.Source)
			}
		}
		t.Fatalf("action %s, conditions %q\ncedar  %+v\nnative %+v\nfacts %.3000s", a.Name, sources, got, want, must(json.Marshal(r))(t))
	}
	return got
}

func (p pair) refuses(action string) bool {
	return slices.ContainsFunc(p.plan.Refused, func(r adapters.Refusal) bool { return r.Action == action })
}

func agreeOnSeed(t *testing.T, seed uint64) (allowed, denied, refused int) {
	g := policygen.New(seed)
	g.Untyped = seed%4 == 3
	p := newPair(t, g.Manifest())
	for range 12 {
		r, now := g.Request(), g.Time()
		for i := range policygen.Actions {
			r.Action.Name = strconv.Itoa(i)
			switch {
			case p.refuses(r.Action.Name):
				refused++
			case p.agree(t, r, now).Allow:
				allowed++
			default:
				denied++
			}
		}
	}
	return allowed, denied, refused
}

func TestCedarAgreesWithNativeOnGeneratedManifests(t *testing.T) {
	var allowed, denied, refused int
	for seed := range uint64(30) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			a, d, r := agreeOnSeed(t, seed)
			allowed, denied, refused = allowed+a, denied+d, refused+r
		})
	}
	if total := allowed + denied + refused; allowed < total/6 || denied < total/6 || refused > total/4 {
		t.Errorf("got %d allowed, %d denied and %d unsupported; want at least a sixth each allowed and denied, and at most a quarter unsupported", allowed, denied, refused)
	}
}

func FuzzCedarAgreesWithNative(f *testing.F) {
	f.Add(uint64(1 << 40))
	f.Fuzz(func(t *testing.T, seed uint64) { agreeOnSeed(t, seed) })
}
