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

// A decider answers the i'th question.
type decider func(i int) bool

// timeEach returns each decider's median time for one check, on one goroutine. They take turns.
func timeEach(b *testing.B, questions []question, deciders ...decider) []time.Duration {
	b.Helper()
	all := make([][]time.Duration, len(deciders))
	for range 2*runs + 1 {
		for d, decide := range deciders {
			runtime.GC()
			began, n := time.Now(), 0
			for ; n%1000 != 0 || time.Since(began) < *runTime/10; n++ {
				if i := n % len(questions); decide(i) != questions[i].want {
					b.Fatalf("a wrong answer to %+v", questions[i])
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
func embed(b *testing.B, dir, backend, system, action string, questions []question) decider {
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
	return func(i int) bool {
		decision := hub.Check(ctx, requests[i])
		return decision.Allowed()
	}
}

func bareCedar(b *testing.B, questions []question) decider {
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
	return func(i int) bool {
		decision, _ := cedar.Authorize(policies, entities, requests[i])
		return decision == cedar.Allow
	}
}

func (r *results) embedded(b *testing.B) {
	questions := ruleQuestions()
	times := timeEach(b, questions, embed(b, folder(b, "docs.yaml", ruleManifest()), "native", "", "edit", questions), bareCedar(b, questions))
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
		compare := func(what string, measure func(b *testing.B, factor int) time.Duration) {
			var times [2]time.Duration
			for i, factor := range []int{1, 10} {
				b.Run(backend, func(b *testing.B) { times[i] = measure(b, factor) })
			}
			ratio := float64(times[1]) / float64(times[0])
			r.verdict(what+", on "+backend, "under 1.5x the time", fmt.Sprintf("%.2fx: %v, then %v", ratio, times[0], times[1]), ratio < 1.5)
		}
		rule := ruleQuestions()
		compare("100 to 1,000 policies", func(b *testing.B, factor int) time.Duration {
			return timeEach(b, rule, embed(b, morePolicies(100*factor), backend, "docs", "edit", rule))[0]
		})
		compare("100 to 1,000 systems", func(b *testing.B, factor int) time.Duration {
			return timeEach(b, rule, embed(b, moreSystems(100*factor), backend, "docs", "edit", rule))[0]
		})
		compare("10,000 to 100,000 relationships", func(b *testing.B, factor int) time.Duration {
			tuples, questions := drive(10_000 * factor)
			return timeEach(b, questions, embed(b, driveFolder(b, tuples), backend, "drive", "view", questions))[0]
		})
	}
}
