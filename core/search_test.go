package core_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/adapters/openfga"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const searchManifest = `version: 1
system: drive
subjects: {user: {}}
types:
  group: {relations: {member: "[user, group#member]"}}
  doc:
    attributes: {public: bool}
    relations:
      parent: "[doc]"
      banned: "[user]"
      editor: "[user, group#member]"
      viewer: "[user, user:*, group#member] or editor or viewer from parent"
      reader: "viewer but not banned"
      steward: "editor and viewer from parent"
    actions:
      view: {allow: [admin, reader], strategy: affirmative}
      edit: {allow: [editor], deny: [public]}
      keep: {allow: [admin, steward, public], strategy: consensus}
      peek: {allow: [either]}
      export: {allow: [editor]}
policies:
  admin: {rbac: {roles: [admin]}}
  public: {abac: resource.public}
  reader: {rebac: reader}
  editor: {rebac: editor}
  steward: {rebac: steward}
  either: {pbac: {strategy: affirmative, policies: [public, editor]}}
`

const searchSize = 6

// searchData stores every user and document, so that all of them are known.
func searchData(r *rand.Rand) string {
	var b strings.Builder
	b.WriteString("data:\n  subjects:\n")
	for i := range searchSize {
		fmt.Fprintf(&b, "    - {type: user, id: %d, tenant: t%d, roles: [%s]}\n", i, r.IntN(5)/4, []string{"admin", "", "", ""}[r.IntN(4)])
	}
	b.WriteString("  resources:\n")
	for i := range searchSize {
		fmt.Fprintf(&b, "    - {type: doc, id: %d, tenant: t%d, attributes: {public: %s}}\n", i, r.IntN(5)/4, []string{"true", "false", "false", "null"}[r.IntN(4)])
	}
	b.WriteString("  relationships:\n")
	shapes := [][3]string{
		{"user:N", "member", "group"}, {"group:N#member", "member", "group"}, {"doc:N", "parent", "doc"}, {"doc:N", "parent", "doc"}, {"user:N", "banned", "doc"},
		{"user:N", "editor", "doc"}, {"group:N#member", "editor", "doc"}, {"user:N", "viewer", "doc"}, {"group:N#member", "viewer", "doc"}, {"user:*", "viewer", "doc"},
	}
	for range 25 {
		shape := shapes[r.IntN(len(shapes))]
		fmt.Fprintf(&b, "    - {subject: %q, relation: %s, resource: '%s:%d'}\n", strings.Replace(shape[0], "N", fmt.Sprint(r.IntN(searchSize)), 1), shape[1], shape[2], r.IntN(searchSize))
	}
	return b.String()
}

func searchAll(t *testing.T, hub *core.Hub, s core.Search) (found []string) {
	t.Helper()
	for {
		page, err := hub.Search(t.Context(), s)
		if err != nil || s.Limit > 0 && len(page.Results) > s.Limit {
			t.Fatalf("%+v: %d results, %v", s, len(page.Results), err)
		}
		for _, result := range page.Results {
			found = append(found, result.ID+result.Name)
		}
		s.After = page.Next
		if s.After == "" {
			return found
		}
	}
}

func TestASearchEqualsWhatCheckWouldAllow(t *testing.T) {
	ids, actions := strings.Split("012345", ""), []string{"edit", "export", "keep", "peek", "view"}
	for backend, rounds := range map[string]int{"native": 40, "cedar": 5, "openfga": 2} {
		t.Run(backend, func(t *testing.T) {
			hub, err := core.Open(t.Context(), core.Options{
				Config:  fmt.Appendf(nil, "{version: 1, backends: {b: {adapter: %s, timeout: 1m}}, routes: [{backend: b, otherwise: native}]}", backend),
				Engines: []adapters.Engine{native.Engine(), cedar.Engine(), openfga.Engine()},
			})
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = hub.Close() })
			r, results := rand.New(rand.NewPCG(7, 7)), 0
			for range rounds {
				if _, err := hub.Register(t.Context(), mustParse(t, searchManifest+searchData(r))); err != nil {
					t.Fatal(err)
				}
				for range 20 {
					request := onDoc(ids[r.IntN(searchSize)], actions[r.IntN(len(actions))])
					request.Resource.ID = ids[r.IntN(searchSize)]
					if r.IntN(3) == 0 {
						request.Caring = &envelope.Descriptor{Restrictions: []string{"ExportBlocked"}}
					}
					probe := request
					for open, c := range map[manifests.Scope]struct {
						field *string
						all   []string
					}{"subject": {&probe.Subject.ID, ids}, "resource": {&probe.Resource.ID, ids}, "action": {&probe.Action.Name, actions}} {
						var want []string
						probe = request
						for _, *c.field = range c.all {
							if e := hub.Check(t.Context(), probe); e.Allowed() {
								want = append(want, *c.field)
							}
						}
						got := searchAll(t, hub, core.Search{Open: open, Request: request, Limit: len(want) % 3})
						results += len(got)
						if !slices.Equal(got, want) {
							t.Fatalf("open %s in %+v: got %v, want %v", open, request, got, want)
						}
					}
				}
			}
			if results < 20*rounds {
				t.Errorf("only %d results, so little was compared", results)
			}
		})
	}
}

func TestASearchChecksWhatTheSubjectReachesAndFindsAllOfIt(t *testing.T) {
	p := newPuppet("p")
	hub := puppetHub(t, "backends: {p: {adapter: p, timeout: 1m}}\nroutes: [{backend: p}]", p)
	var data strings.Builder
	for i := range 5000 {
		fmt.Fprintf(&data, "{subject: 'user:%s', relation: editor, resource: 'doc:%d'},", map[bool]string{true: "ann", false: "bo"}[i < 1200], i)
	}
	if _, err := hub.Register(t.Context(), mustParse(t, searchManifest+"data: {relationships: ["+data.String()+"]}")); err != nil {
		t.Fatal(err)
	}
	asked := 0
	p.twist(func(*adapters.Answer) { asked++ })
	search := core.Search{Open: manifests.ScopeResource, Request: onDoc("ann", "view")}
	if found := searchAll(t, hub, search); len(found) != 1200 || asked != 1200 {
		t.Errorf("found %d by asking about %d", len(found), asked)
	}

	p.twist(func(a *adapters.Answer) {
		asked++
		if asked == 2000 {
			a.Failure = adapters.Unavailable
		}
	})
	if page, err := hub.Search(t.Context(), search); !errors.Is(err, core.ErrSearchFailed) || page.Results != nil {
		t.Errorf("one failed check gave %d results and %v", len(page.Results), err)
	}
}

func TestATokenThatExpiresBetweenPagesDoesNotEndTheList(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, `types: {doc: {actions: {read: {allow: [all]}, edit: {allow: [all]}}}}
policies: {all: {abac: "true"}}
data: {resources: [{type: doc, id: 1}, {type: doc, id: 2}]}`, gatetest.Listing(", timeout: 1m", issuer)))
	var searches []core.Search
	for _, open := range []manifests.Scope{manifests.ScopeResource, manifests.ScopeAction} {
		s := core.Search{Open: open, Request: gatetest.Request(issuer.Token("ann"), "read", "doc:1"), Limit: 1}
		page, err := hub.Search(t.Context(), s)
		s.After = page.Next
		if err != nil || s.After == "" {
			t.Fatalf("the first page of %s: %+v, %v", open, page, err)
		}
		searches = append(searches, s)
	}
	hub.Advance(2 * time.Hour)
	for _, s := range searches {
		if page, err := hub.Search(t.Context(), s); !errors.Is(err, core.ErrInvalidSearch) {
			t.Errorf("the second page of %s: %+v, %v", s.Open, page, err)
		}
	}
}

func TestACandidateThatNeedsATokenIsOnlyLeftOut(t *testing.T) {
	hub := gatetest.Open(t, gatetest.Options(t, `types: {doc: {actions: {read: {allow: [all]}}}}
policies: {all: {abac: "true"}}
identity: {require_roles: [{where: {id: 2}, roles: [auditor]}]}
data: {resources: [{type: doc, id: 1}, {type: doc, id: 2}, {type: doc, id: 3}]}`))
	request := gatetest.Request("", "read", "doc:1")
	request.Subject.ID = "ann"
	if got := searchAll(t, hub.Hub, core.Search{Open: manifests.ScopeResource, Request: request, Limit: 1}); !slices.Equal(got, []string{"1", "3"}) {
		t.Errorf("got %v, want [1 3]", got)
	}
}
