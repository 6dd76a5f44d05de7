//go:build linux

package soak

import (
	"fmt"
	"sort"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

// The world is small, so that every change alters answers that are asked for at once.
const (
	users, docs, teams, levels = 12, 8, 4, 3
	// editions is how many manifests take turns. The odd and the even ones decide differently,
	// and there are enough for an engine to have dropped one before it comes back.
	editions = 6
)

// A question is whether a user may read a doc.
type question struct{ user, doc int }

// A world is one system's manifests and data. Write number n, from 0, moves doc n%docs on by one step.
type world struct {
	system string
	// related is unset for an engine that has no relationships, and compares attributes instead.
	related bool
}

// step is where a doc stands after so many writes.
func step(doc, writes int) int { return doc + (writes+docs-1-doc)/docs }

// allowed is the right answer. It shares no code with the hub.
func allowed(edition, writes int, q question) bool {
	at := step(q.doc, writes)
	editor, cleared, shared := q.user%2 == 0, q.user%levels >= at%levels, q.user%teams == at%teams
	if edition%2 == 0 {
		return shared || editor && cleared
	}
	return (editor || cleared) && !shared
}

func (w world) manifest(edition int) string {
	read := "{allow: [shared, senior], strategy: affirmative}"
	if edition%2 == 1 {
		read = "{allow: [editor, cleared], strategy: affirmative, deny: [shared]}"
	}
	shared := "{abac: resource.team == subject.team}"
	if w.related {
		shared = "{rebac: viewer}"
	}
	var subjects, resources, relationships []string
	for user := range users {
		subjects = append(subjects, fmt.Sprintf(`{type: user, id: u%d, roles: [%s], attributes: {clearance: %d, team: t%d}}`,
			user, []string{"editor", "guest"}[user%2], user%levels, user%teams))
		relationships = append(relationships, fmt.Sprintf(`{subject: "user:u%d", relation: member, resource: "team:t%d"}`, user, user%teams))
	}
	for doc := range docs {
		resources, relationships = append(resources, resource(doc, step(doc, 0))), append(relationships, viewer(doc, step(doc, 0)))
	}
	return fmt.Sprintf(`version: 1
system: %s
subjects: {user: {attributes: {clearance: int, team: string}}}
types:
  team: {relations: {member: "[user]"}}
  doc:
    attributes: {level: int, team: string}
    relations: {viewer: "[team#member]"}
    actions: {read: %s}
policies:
  editor: {rbac: {roles: [editor, edition-%d]}}
  cleared: {abac: subject.clearance >= resource.level}
  senior: {pbac: {policies: [editor, cleared]}}
  shared: %s
data:
  subjects: [%s]
  resources: [%s]
  relationships: [%s]
`, w.system, read, edition, shared, strings.Join(subjects, ", "), strings.Join(resources, ", "), strings.Join(relationships, ", "))
}

func resource(doc, at int) string {
	return fmt.Sprintf(`{"type": "doc", "id": "d%d", "attributes": {"level": %d, "team": "t%d"}}`, doc, at%levels, at%teams)
}

func viewer(doc, at int) string {
	return fmt.Sprintf(`{"subject": "team:t%d#member", "relation": "viewer", "resource": "doc:d%d"}`, at%teams, doc)
}

// write is the body of write number n. Sending it twice does no more than sending it once.
func write(n int) string {
	doc := n % docs
	at := step(doc, n)
	return fmt.Sprintf(`{"delete": {"relationships": [%s]}, "write": {"resources": [%s], "relationships": [%s]}}`,
		viewer(doc, at), resource(doc, at+1), viewer(doc, at+1))
}

func (w world) request(q question) string {
	return fmt.Sprintf(`{"system":%q,"subject":{"type":"user","id":"u%d"},"action":"read","resource":{"type":"doc","id":"d%d"}}`, w.system, q.user, q.doc)
}

// versions returns the edition of each policy version.
func (w world) versions(t *testing.T) map[string]int {
	t.Helper()
	versions := map[string]int{}
	for edition := range editions {
		system, err := manifests.ParseSystem(w.system, []byte(w.manifest(edition)))
		if err != nil {
			t.Fatal(err)
		}
		versions[system.Version] = edition
	}
	if len(versions) != editions {
		t.Fatalf("%d editions have %d policy versions", editions, len(versions))
	}
	return versions
}

// An answer is what an envelope that did not fail said, and by which state.
type answer struct {
	question
	edition  int
	revision uint64
	allow    bool
}

// A systemState is a system's state from one revision until the next change.
type systemState struct {
	revision        uint64
	edition, writes int
}

// A timeline is every state of a system, oldest first.
type timeline []systemState

// fault says what is wrong with an answer, or "".
func (tl timeline) fault(a answer) string {
	i := sort.Search(len(tl), func(i int) bool { return tl[i].revision > a.revision }) - 1
	switch {
	case i < 0 || a.revision > tl[len(tl)-1].revision:
		return "a revision that the system never had"
	case a.allow && !allowed(tl[i].edition, tl[i].writes, a.question):
		return "a wrong allow"
	case !a.allow && allowed(tl[i].edition, tl[i].writes, a.question):
		return "a wrong deny that is not marked failed"
	case a.edition != tl[i].edition:
		return "a policy version that was not live at its revision"
	}
	return ""
}

func TestAnAnswerFromAnotherStateIsCaught(t *testing.T) {
	tl := timeline{{revision: 3}, {revision: 5, writes: 1}, {revision: 9, edition: 1, writes: 1}}
	// u1 is a guest in t1, which gets d0 by the first write.
	q := question{user: 1, doc: 0}
	for a, want := range map[answer]string{
		{q, 0, 3, false}:  "",
		{q, 0, 5, true}:   "",
		{q, 1, 9, false}:  "",
		{q, 0, 4, true}:   "a wrong allow",
		{q, 1, 9, true}:   "a wrong allow",
		{q, 0, 5, false}:  "a wrong deny that is not marked failed",
		{q, 2, 5, true}:   "a policy version that was not live at its revision",
		{q, 0, 2, false}:  "a revision that the system never had",
		{q, 1, 10, false}: "a revision that the system never had",
	} {
		if got := tl.fault(a); got != want {
			t.Errorf("%+v: got %q, want %q", a, got, want)
		}
	}
}
