package manifests_test

import (
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const graphManifest = head + `conditions: {c: {parameters: {x: int}, expression: x > 0}}
types: {doc: {relations: {a: &any "[user, user with c, user:*, user:* with c, doc#a, doc#a with c]", b: *any}}}`

func randomChange(r *rand.Rand) (c manifests.Change) {
	id := func() string { return []string{"1", "2", "*", "a#b", "a:b", " ", "\x00", "é"}[r.IntN(8)] }
	for _, data := range []*manifests.Data{&c.Write, &c.Write, &c.Delete} {
		data.Subjects = []manifests.Entity{{Ref: envelope.Ref{Type: "user", ID: id()}, Attributes: manifests.Attributes{{Name: "level", Value: manifests.Int(r.Int64())}}}}
		for range r.IntN(6) {
			rel := manifests.Relationship{Resource: envelope.Ref{Type: "doc", ID: id()}, Relation: []string{"a", "b"}[r.IntN(2)], Subject: envelope.Ref{Type: "user", ID: id()}}
			switch r.IntN(4) {
			case 0:
				rel.Subject.ID, rel.Wildcard = "", true
			case 1:
				rel.Subject.Type, rel.SubjectRelation = "doc", "a"
			}
			if data == &c.Write && r.IntN(3) == 0 {
				rel.Condition = &manifests.Binding{Name: "c", Context: manifests.Attributes{{Name: "x", Value: manifests.Int(r.Int64())}}}
			}
			data.Relationships = append(data.Relationships, rel)
		}
	}
	return c
}

func sorted(all iter.Seq[manifests.Relationship], keep func(manifests.Relationship) bool) (lines []string) {
	for r := range all {
		if line, _ := json.Marshal(r); keep == nil || keep(r) {
			lines = append(lines, string(line))
		}
	}
	slices.Sort(lines)
	return lines
}

func same(a, b *manifests.Dataset) bool {
	diff := a.Diff(b)
	return diff.Write.Len()+diff.Delete.Len() == 0
}

func TestEveryIndexAgreesWithAPlainMapAndOldSnapshotsNeverChange(t *testing.T) {
	r, system := rand.New(rand.NewPCG(1, 2)), parse(t, graphManifest)
	model := map[manifests.Relationship]manifests.Relationship{}
	var data *manifests.Dataset
	for range 300 {
		before, was := data, sorted(data.Relationships(), nil)
		change := randomChange(r)
		for _, rel := range change.Delete.Relationships {
			delete(model, rel)
		}
		for _, rel := range change.Write.Relationships {
			key := rel
			key.Condition = nil
			model[key] = rel
		}
		data = data.Apply(change)

		doc := envelope.Ref{Type: "doc", ID: "1"}
		for name, index := range map[string]struct {
			got  iter.Seq[manifests.Relationship]
			keep func(manifests.Relationship) bool
		}{
			"all": {data.Relationships(), nil},
			"Of":  {data.Of(doc, "a"), func(r manifests.Relationship) bool { return r.Resource == doc && r.Relation == "a" }},
			"Usersets": {data.Usersets(doc, "b"), func(r manifests.Relationship) bool {
				return r.Resource == doc && r.Relation == "b" && r.SubjectRelation != ""
			}},
			"NamingUsersets": {data.NamingUsersets(doc), func(r manifests.Relationship) bool { return r.Subject == doc }},
			"Naming *":       {data.Naming(envelope.Ref{Type: "user", ID: "*"}), func(r manifests.Relationship) bool { return r.Subject.ID == "*" && r.SubjectRelation == "" }},
			"Naming all":     {data.Naming(envelope.Ref{Type: "user"}), func(r manifests.Relationship) bool { return r.Wildcard }},
		} {
			if got, want := sorted(index.got, nil), sorted(maps.Values(model), index.keep); !slices.Equal(got, want) {
				t.Fatalf("%s: got %v, want %v", name, got, want)
			}
		}
		if !slices.Equal(sorted(before.Relationships(), nil), was) {
			t.Fatal("a write changed an earlier snapshot")
		}
		net := data.Net(change)
		text, _ := json.Marshal(net)
		read, err := system.ParseChange("change", text)
		if err != nil || system.ValidateChange(net) != nil || !same(before.Apply(read), data) || !same(before.Apply(before.Diff(data)), data) {
			t.Fatalf("%s does not lead to the same data: %v", text, err)
		}
	}
}

func TestAChangeThatDoesNotFitIsRefused(t *testing.T) {
	system, doc := parse(t, graphManifest), envelope.Ref{Type: "doc", ID: "1"}
	user := func(name string, v manifests.Value) manifests.Data {
		return manifests.Data{Subjects: []manifests.Entity{{Ref: envelope.Ref{Type: "user", ID: "a"}, Attributes: manifests.Attributes{{Name: name, Value: v}}}}}
	}
	for name, change := range map[string]manifests.Change{
		"wrong type":       {Write: user("level", manifests.Double(1))},
		"nil value":        {Write: user("level", nil)},
		"nil in a list":    {Write: user("roles", manifests.List{nil})},
		"undeclared":       {Write: user("levl", manifests.Int(1))},
		"no subject id":    {Write: manifests.Data{Relationships: []manifests.Relationship{{Resource: doc, Relation: "a", Subject: envelope.Ref{Type: "user"}}}}},
		"misspelt delete":  {Delete: manifests.Data{Relationships: []manifests.Relationship{{Resource: doc, Relation: "a", Subject: envelope.Ref{Type: "usr", ID: "a"}}}}},
		"misspelt subject": {Delete: manifests.Data{Subjects: []manifests.Entity{{Ref: envelope.Ref{Type: "usr", ID: "a"}}}}},
	} {
		if system.ValidateChange(change) == nil {
			t.Errorf("%s was accepted, want an error", name)
		}
	}
}

func BenchmarkOneWrite(b *testing.B) {
	member := func(i int) manifests.Relationship {
		return manifests.Relationship{Resource: envelope.Ref{Type: "doc", ID: fmt.Sprint(i / 10)}, Relation: "a", Subject: envelope.Ref{Type: "user", ID: fmt.Sprint(i)}}
	}
	for _, size := range []int{10_000, 1_000_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			var all manifests.Change
			for i := range size {
				all.Write.Relationships = append(all.Write.Relationships, member(i))
			}
			data := (*manifests.Dataset)(nil).Apply(all)
			b.ReportAllocs()
			for i := size; b.Loop(); i++ {
				data.Apply(manifests.Change{Write: manifests.Data{Relationships: []manifests.Relationship{member(i)}}})
			}
		})
	}
}

func TestIDsOfEveryLengthComeBackWhole(t *testing.T) {
	var all []manifests.Relationship
	for n := range 100 {
		for _, split := range []int{1, n / 2, n} {
			all = append(all, manifests.Relationship{
				Resource: envelope.Ref{Type: "doc", ID: strings.Repeat("r", split)}, Relation: "viewer",
				Subject: envelope.Ref{Type: "user", ID: strings.Repeat("s", max(n-split, 0))}, Wildcard: split >= n,
			})
		}
	}
	d := (*manifests.Dataset)(nil).Apply(manifests.Change{Write: manifests.Data{Relationships: all}})
	runtime.GC()
	for _, r := range all {
		if got, ok := d.Find(r); !ok || got != r {
			t.Errorf("%+v came back as %+v", r, got)
		}
	}
}

func TestALongLoadIsItsChangesInOrder(t *testing.T) {
	const rounds, size = 5, 30_000 // enough for ApplyAll to build part of the way through
	var changes []manifests.Change
	for round := range rounds {
		var c manifests.Change
		for i := range size {
			r := manifests.Relationship{Resource: envelope.Ref{Type: "doc", ID: fmt.Sprint(i)}, Relation: "viewer", Subject: envelope.Ref{Type: "user", ID: "ann"}}
			if (i+round)%3 == 0 {
				c.Delete.Relationships = append(c.Delete.Relationships, r)
			} else if i%5 != round {
				c.Write.Relationships = append(c.Write.Relationships, r)
			}
		}
		changes = append(changes, c)
	}
	var stepwise *manifests.Dataset
	for _, c := range changes {
		stepwise = stepwise.Apply(c)
	}
	loaded := (*manifests.Dataset)(nil).ApplyAll(slices.Values(changes))
	if _, _, n := loaded.Len(); n == 0 || !slices.Equal(slices.Collect(loaded.Relationships()), slices.Collect(stepwise.Relationships())) {
		t.Errorf("loading gave %d relationships, which are not those of one change at a time", n)
	}
}
