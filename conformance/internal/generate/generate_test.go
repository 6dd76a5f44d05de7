package generate

import (
	"encoding/json"
	"flag"
	"reflect"
	"strings"
	"testing"
	_ "time/tzdata"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

var worlds = flag.Uint64("worlds", 40, "how many worlds the native evaluator is compared with the reference on")

func manifestText(t testing.TB, w *World) []byte {
	t.Helper()
	manifest := w.Manifest()
	manifest["version"], manifest["system"] = 1, "s"
	text, err := json.Marshal(manifest)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

// agree holds the native evaluator to the reference, with and without Explain. It counts the answers.
func agree(t *testing.T, g *Generator, checks int, counts map[string]int) {
	t.Helper()
	text := manifestText(t, g.World)
	system, err := manifests.ParseSystem("world.json", text)
	if err != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	hub, err := core.Open(t.Context(), core.Options{Engines: []adapters.Engine{native.Engine()}})
	if err != nil {
		t.Fatal(err)
	}
	defer hub.Close() //nolint:errcheck // it holds nothing outside the process
	if _, err := hub.Register(t.Context(), system); err != nil {
		t.Fatal(err)
	}
	slow := newReference(g.World)
	for range 2 {
		for _, c := range g.Checks(g.World.Actions(), checks/2) {
			want := map[manifests.Value]string{yes: "true", no: "false", nil: "unknown"}[slow.decide(c)]
			counts[want]++
			plain, explained := c.Request("s"), c.Request("s")
			explained.Explain = true
			answers := hub.CheckWith(t.Context(), core.CheckOptions{Now: c.Now}, []envelope.Request{plain, explained})
			testenv.Valid(t, answers[0])
			if e := answers[1]; e.Explanation == nil || e.Explanation.Result != want || e.Failed || answers[0].Failed ||
				e.Allowed() != (want == "true") || answers[0].Effect != e.Effect {
				got, _ := json.Marshal(answers)
				t.Fatalf("the reference says %s to %+v at %s, and native %s\n%s", want, plain, c.Now, got, text)
			}
		}
		change := g.Change()
		slow.apply(change)
		if _, err := hub.Write(t.Context(), "s", change); err != nil {
			t.Fatal(err)
		}
	}
}

func TestNativeAgreesWithTheReference(t *testing.T) {
	t.Parallel()
	counts, total := map[string]int{}, 60*int(*worlds)
	for n := range *worlds {
		agree(t, New(7, n, 1), 60, counts)
	}
	for _, value := range []string{"true", "false", "unknown"} {
		if counts[value] < total/10 {
			t.Errorf("only %d of %d checks are %s", counts[value], total, value)
		}
	}
}

// The graphs are dense and have cycles, which a depth-first search cannot settle.
func TestNativeAgreesWithTheReferenceOnLargeGraphs(t *testing.T) {
	t.Parallel()
	counts := map[string]int{}
	for n, done := uint64(0), uint64(0); done < *worlds/2; n++ {
		g := New(8, n, 1+int(n%4))
		if !g.cyclic || !g.mutuallyRecursive && n%5 > 0 {
			continue
		}
		w := g.World
		w.policies, w.actions = nil, nil
		for _, name := range relationNames[resourceType] {
			w.policies = append(w.policies, policy{name: name, model: manifests.ReBAC, relation: name})
			w.actions = append(w.actions, action{name: name, strategy: manifests.Unanimous, allow: []string{name}})
		}
		// Few links name a user, so that most searches must go through the whole graph.
		w.data.Relationships = nil
		for i, link := range g.relationships(100 * len(g.ids[resourceType]) / 2) {
			if link.Subject.Type != "user" || i%8 == 0 {
				w.data.Relationships = append(w.data.Relationships, link)
			}
		}
		agree(t, g, 16, counts)
		done++
	}
	if len(counts) != 3 {
		t.Errorf("the answers are %v, and lack one of the three values", counts)
	}
}

func FuzzNativeAgreesWithTheReference(f *testing.F) {
	f.Add(uint64(1), uint64(1))
	f.Fuzz(func(t *testing.T, seed, n uint64) { agree(t, New(seed, n, 1), 20, map[string]int{}) })
}

func TestASeedGivesTheSameWorldEveryTime(t *testing.T) {
	a, b := New(3, 5, 1), New(3, 5, 1)
	if string(manifestText(t, a.World)) != string(manifestText(t, b.World)) || !reflect.DeepEqual(a.Change(), b.Change()) ||
		!reflect.DeepEqual(a.Checks(a.World.Actions(), 9), b.Checks(b.World.Actions(), 9)) {
		t.Error("one seed gave two worlds")
	}
	if string(manifestText(t, a.World)) == string(manifestText(t, New(4, 5, 1).World)) {
		t.Error("two seeds gave one world")
	}
}

func TestWorldsUseTheWholeLanguage(t *testing.T) {
	var all strings.Builder
	for n := range uint64(150) {
		all.Write(manifestText(t, New(1, n, 1).World))
	}
	for _, part := range []string{
		`"rbac"`, `"abac"`, `"rebac"`, `"pbac"`, `"dsac"`, `"radac"`, `"sbac"`, "affirmative", "unanimous", "consensus", `"deny"`,
		" but not ", " and ", " from parent", "user:*", "group#member", " with c0", `"wildcard":true`,
		"has(", " ? ", " * ", " / ", " % ", ".exists(", ".matches(", "size(", "getHours", "duration(", "meta[", "9223372036854775807",
	} {
		if !strings.Contains(all.String(), part) {
			t.Errorf("no world has %s", part)
		}
	}
}
