package manifests

import (
	"fmt"
	"slices"
	"testing"

	"github.com/writ/writ/envelope"
)

func pagedData(from, to int) (data Data) {
	for i := from; i < to; i++ {
		user, doc := envelope.Ref{Type: "user", ID: fmt.Sprint(i)}, envelope.Ref{Type: "doc", ID: fmt.Sprint(i % 3)}
		data.Subjects, data.Resources = append(data.Subjects, Entity{Ref: user}), append(data.Resources, Entity{Ref: doc})
		// These two have the same key.
		data.Relationships = append(data.Relationships,
			Relationship{Resource: doc, Relation: "viewer", Subject: user, SubjectRelation: "a"},
			Relationship{Resource: doc, Relation: "viewer", Subject: user, SubjectRelation: "b"})
	}
	return data
}

func TestWhatStaysIsOnExactlyOnePage(t *testing.T) {
	first := (*Dataset)(nil).Apply(Change{Write: pagedData(0, 30)})
	for _, size := range []int{1, 2, 7, 30, 33, 1000} {
		var seen *Dataset
		count := 0
		for d, cursor, n := first, "", 100; cursor != "" || n == 100; n++ {
			page, next, err := d.Page(Selection{}, cursor, size)
			if err != nil || page.Len() > size+1 {
				t.Fatal(page, err)
			}
			seen, count, cursor = seen.Apply(Change{Write: page}), count+page.Len(), next
			d = first.Apply(Change{Write: pagedData(n, n+1)})
		}
		if subjects, resources, relationships := seen.Len(); seen.Diff(first).Write.Len() > 0 || count != subjects+resources+relationships {
			t.Errorf("pages of %d gave %d items, and left out %v, want each item once", size, count, seen.Diff(first).Write)
		}
	}
}

func TestASelectionPicksItsItems(t *testing.T) {
	d := (*Dataset)(nil).Apply(Change{Write: pagedData(0, 30)})
	for s, want := range map[Selection]int{
		{Kind: "resources"}: 3, {Relation: "viewer"}: 60, {Relation: "owner"}: 0,
		{Subject: envelope.Ref{Type: "user", ID: "4"}}: 3, {Resource: envelope.Ref{Type: "doc", ID: "1"}}: 21, {Resource: envelope.Ref{Type: "doc"}}: 63,
	} {
		if page, next, err := d.Page(s, "", 100); page.Len() != want || next != "" || err != nil {
			t.Errorf("%+v: got %d items, %q, %v, want %d on one page", s, page.Len(), next, err, want)
		}
	}
}

func FuzzACursorLeadsOnOrIsRefused(f *testing.F) {
	for _, seed := range []string{"1.0.0", "1.2.ffffffffffffffff", "1.3.0", "1./.0", "2.0.0", "x"} {
		f.Add(seed)
	}
	d := (*Dataset)(nil).Apply(Change{Write: pagedData(0, 5)})
	f.Fuzz(func(t *testing.T, cursor string) {
		if page, next, err := d.Page(Selection{}, cursor, 1); err == nil && next != "" && (next == cursor || page.Len() == 0) {
			t.Errorf("%q leads to %q, want a new cursor and some items", cursor, next)
		}
	})
}

func TestApplyAllIsApplyInTurnAndLeavesItsStartAlone(t *testing.T) {
	changes := []Change{{Write: pagedData(0, 200)}, {Delete: pagedData(50, 150)}, {Write: pagedData(100, 110), Delete: pagedData(0, 105)}}
	start := (*Dataset)(nil).Apply(Change{Write: pagedData(40, 60)})
	want := start
	for _, c := range changes {
		want = want.Apply(c)
	}
	for got, want := range map[*Dataset]*Dataset{start.ApplyAll(slices.Values(changes)): want, start: (*Dataset)(nil).Apply(Change{Write: pagedData(40, 60)})} {
		if d := got.Diff(want); d.Write.Len()+d.Delete.Len() > 0 {
			t.Errorf("they differ by %v, want no difference", d)
		}
	}
}
