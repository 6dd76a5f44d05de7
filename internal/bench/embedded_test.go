package bench

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/cedar-policy/cedar-go"

	"github.com/writ/writ/adapters"
	cedaradapter "github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
)

// A timed is some questions, and a way to answer the i'th.
type timed struct {
	questions []question
	decide    func(i int) bool
}

// timeEach returns each one's median time for one check, on one goroutine. Their runs are interleaved.
func timeEach(b *testing.B, deciders ...timed) []time.Duration {
	b.Helper()
	all := make([][]time.Duration, len(deciders))
	for range 2*runs + 1 {
		for d, t := range deciders {
			runtime.GC()
			began, n := time.Now(), 0
			for ; n%1000 != 0 || time.Since(began) < *runTime/10; n++ {
				if i := n % len(t.questions); t.decide(i) != t.questions[i].want {
					b.Fatalf("a wrong answer to %+v", t.questions[i])
				}
			}
			all[d] = append(all[d], time.Since(began)/time.Duration(n))
		}
	}
	medians := make([]time.Duration, len(all))
	for d := range all {
		medians[d] = median(all[d])
	}
	return medians
}

// embed opens a hub in this process, with no log.
func embed(b *testing.B, dir, backend, system, action string, questions []question) timed {
	b.Helper()
	hub, err := core.Open(b.Context(), core.Options{Dir: dir, Backend: backend, Engines: []adapters.Engine{native.Engine(), cedaradapter.Engine()}})
	must(b, err)
	b.Cleanup(func() { _ = hub.Close() })
	requests := make([]envelope.Request, len(questions))
	for i, q := range questions {
		requests[i] = envelope.Request{
			System: system, Subject: envelope.Subject{Type: "user", ID: fmt.Sprint("u", q.user)},
			Action: envelope.Action{Name: action}, Resource: envelope.Resource{Type: "doc", ID: fmt.Sprint("d", q.doc)},
		}
	}
	ctx := b.Context()
	return timed{questions, func(i int) bool {
		decision := hub.Check(ctx, requests[i])
		return decision.Allowed()
	}}
}

func bareCedar(b *testing.B, questions []question) timed {
	policies, err := cedar.NewPolicySetFromBytes("", []byte(`
		permit (principal, action == Action::"edit", resource) when { principal.roles.contains("admin") };
		permit (principal, action == Action::"edit", resource) when { principal.roles.contains("editor") && resource.owner == principal };`))
	must(b, err)
	uid := func(typ cedar.EntityType, prefix string, i int) cedar.EntityUID {
		return cedar.NewEntityUID(typ, cedar.String(fmt.Sprint(prefix, i)))
	}
	entities := cedar.EntityMap{}
	for i := range population {
		user, doc := uid("User", "u", i), uid("Doc", "d", i)
		entities[user] = cedar.Entity{UID: user, Attributes: cedar.NewRecord(cedar.RecordMap{"roles": cedar.NewSet(cedar.String(roleOf(i)))})}
		entities[doc] = cedar.Entity{UID: doc, Attributes: cedar.NewRecord(cedar.RecordMap{"owner": uid("User", "u", ownerOf(i))})}
	}
	requests := make([]cedar.Request, len(questions))
	for i, q := range questions {
		requests[i] = cedar.Request{Principal: uid("User", "u", q.user), Action: cedar.NewEntityUID("Action", "edit"), Resource: uid("Doc", "d", q.doc)}
	}
	return timed{questions, func(i int) bool {
		decision, _ := cedar.Authorize(policies, entities, requests[i])
		return decision == cedar.Allow
	}}
}

func (r *results) embedded(b *testing.B) {
	questions := ruleQuestions()
	times := timeEach(b, embed(b, folder(b, "docs.yaml", ruleManifest()), "native", "", "edit", questions), bareCedar(b, questions))
	r.verdict("Embedded native, envelope included", "no slower than a bare cedar-go Authorize", fmt.Sprintf("%v against %v", times[0], times[1]), times[0] <= times[1])
}

func (r *results) scale(b *testing.B) {
	// morePolicies adds actions, each with a policy of its own, to the type that is asked about.
	morePolicies := func(n int) string {
		var actions, policies strings.Builder
		for i := range n {
			fmt.Fprintf(&actions, "      a%d: {allow: [p%[1]d]}\n", i)
			fmt.Fprintf(&policies, "  p%d: {abac: resource.owner == \"u%[1]d\"}\n", i)
		}
		return folder(b, "docs.yaml", strings.Replace(ruleManifest(), "policies:\n", actions.String()+"policies:\n"+policies.String(), 1))
	}
	moreSystems := func(n int) string {
		files := []string{"docs.yaml", ruleManifest()}
		for i := 1; i < n; i++ {
			files = append(files, fmt.Sprintf("s%d.yaml", i), strings.Replace(rulePolicy, "system: docs", fmt.Sprint("system: s", i), 1))
		}
		return folder(b, files...)
	}
	for _, backend := range []string{"native", "cedar"} {
		compare := func(what string, open func(b *testing.B, factor int) timed) {
			var times []time.Duration
			b.Run(backend, func(b *testing.B) { times = timeEach(b, open(b, 1), open(b, 10)) })
			if times == nil {
				return
			}
			ratio := float64(times[1]) / float64(times[0])
			r.verdict(what+", on "+backend, "under 1.5x the time", fmt.Sprintf("%.2fx: %v, then %v", ratio, times[0], times[1]), ratio < 1.5)
		}
		rule := ruleQuestions()
		compare("100 to 1,000 policies", func(b *testing.B, factor int) timed {
			return embed(b, morePolicies(100*factor), backend, "docs", "edit", rule)
		})
		compare("100 to 1,000 systems", func(b *testing.B, factor int) timed {
			return embed(b, moreSystems(100*factor), backend, "docs", "edit", rule)
		})
		compare("10,000 to 100,000 relationships", func(b *testing.B, factor int) timed {
			tuples, questions := drive(10_000 * factor)
			return embed(b, driveFolder(b, tuples), backend, "drive", "view", questions)
		})
	}
}
