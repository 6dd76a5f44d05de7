package rules

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/writ/writ/manifests"
)

func compile(t *testing.T, policies string) *Set {
	t.Helper()
	system, err := manifests.ParseSystem("s.yaml", []byte(`
version: 1
system: s
context: {s: string, t: string, i: int, d: double, list: list<string>, loose: any, ip: ipaddress}
types:
  doc:
    relations: {viewer: "[user]"}
    actions: {read: {allow: [p]}}
policies:
  `+policies))
	if err != nil {
		t.Fatal(err)
	}
	set, err := Compile(system)
	if err != nil {
		t.Fatal(err)
	}
	return set
}

func TestWhatKeycloakCannotSayIsRefused(t *testing.T) {
	doubling := "p: {pbac: {policies: [a0, b0]}}\n  a25: {rbac: {roles: [a]}}\n  b25: {rbac: {roles: [b]}}"
	for i := range 25 {
		doubling += fmt.Sprintf("\n  a%d: {pbac: {policies: [a%[2]d, b%[2]d]}}\n  b%[1]d: {pbac: {policies: [a%[2]d, b%[2]d]}}", i, i+1)
	}
	for policy, capability := range map[string]string{
		`p: {rebac: viewer}`:                                 "relationships",
		`p: {radac: {weights: {device: 1}, max: 5}}`:         "arithmetic",
		`p: {abac: 'context.i + 1 > 2'}`:                     "arithmetic",
		`p: {abac: 'context.i > 1 / 0'}`:                     "",
		`p: {abac: 'double(context.i) > 0.0'}`:               "functions",
		`p: {abac: 'context.d > 0.0 / 0.0'}`:                 "arithmetic",
		`p: {abac: 'context.list.exists(x, x == "a")'}`:      "loops",
		`p: {abac: 'context.s.matches("a+")'}`:               "regex",
		`p: {abac: 'context.s < "b"'}`:                       "string-order",
		`p: {abac: 'context.s.startsWith(context.t)'}`:       "functions",
		`p: {abac: 'now.getHours(context.s) == 1'}`:          "functions",
		`p: {abac: 'context.s in [context.t]'}`:              "collections",
		`p: {abac: 'context.list[context.i] == "a"'}`:        "collections",
		`p: {abac: 'context.loose == 1'}`:                    "types",
		`p: {abac: 'context.i in [1, 2.0]'}`:                 "types",
		`p: {abac: 'context.list == ["a"]'}`:                 "types",
		`p: {abac: 'context.ip == context.ip'}`:              "types",
		`p: {abac: 'context.loose.startsWith("a") || true'}`: "",
		doubling: "size",
	} {
		set := compile(t, policy)
		if capability == "" && len(set.Refused) == 0 {
			continue
		}
		if len(set.Refused) != 1 || set.Refused[0].Capability != capability || set.Refused[0].Policy != "p" || set.Action("doc", "read") != nil || len(set.policies) > 0 {
			t.Errorf("%.60s gave %+v, want %s", policy, set.Refused, capability)
		}
	}
}

func TestClaimsAreFactsAndNotVerdicts(t *testing.T) {
	set := compile(t, `p: {abac: '"a,b" in subject.roles && context.i > 5 && context.s == "x" && resource.id == subject.id'}`)
	facts := manifests.Facts{Context: manifests.Attributes{{Name: "i", Value: manifests.Int(7)}}}
	facts.Subject.ID, facts.Resource.ID = "ann", "1,2"
	facts.Subject.Attributes = manifests.Attributes{{Name: manifests.Roles, Value: manifests.StringList([]string{"unmentioned", "a,b"})}}
	got := fmt.Sprint(set.Action("doc", "read").Claims(&facts))
	if want := "map[context_i:[=7] context_s:[?] resource_id_subject_id_pair:[=1%2C2,ann] subject_roles:[=,a%2Cb,]]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestTheDigestFollowsThePoliciesAlone(t *testing.T) {
	const policy = `p: {rbac: {roles: [a]}}`
	digest := compile(t, policy).Digest
	if compile(t, policy+"\ndata: {resources: [{type: doc, id: x}]}").Digest != digest || compile(t, `p: {rbac: {roles: [b]}}`).Digest == digest {
		t.Error("the digest changed with the data, or did not with a policy")
	}
}

// These patterns mean the same to Go as to Java. The rest are tried on a real Keycloak.
func FuzzAQuotedTextMatchesOnlyItself(f *testing.F) {
	f.Add(`a.b`, "aXb")
	f.Add(`\E(?i)[`, "😀\n\x00")
	f.Add("a,b", "a%2Cb")
	f.Fuzz(func(t *testing.T, a, b string) {
		if !utf8.ValidString(a) || !utf8.ValidString(b) {
			return
		}
		pattern := regexp.MustCompile(`^` + quote(a) + `\z`)
		if !pattern.MatchString(a) || pattern.MatchString(b) != (a == b) {
			t.Errorf("%s, for %q, is wrong about %q", pattern, a, b)
		}
		if x, y := item(manifests.String(a)), item(manifests.String(b)); strings.Contains(x, ",") || (x == y) != (a == b) {
			t.Errorf("%q and %q are the items %q and %q", a, b, x, y)
		}
	})
}

func FuzzARangeMatchesOnlyWhatIsBelowItsLimit(f *testing.F) {
	for _, limit := range []uint64{1, 9, 10, 11, 100, 1909, math.MaxUint64} {
		f.Add(limit, limit/2)
	}
	f.Fuzz(func(t *testing.T, limit, n uint64) {
		if limit == 0 {
			return
		}
		pattern := regexp.MustCompile(`^(?:` + lessThan(new(big.Int).SetUint64(limit)) + `)$`)
		for _, n := range []uint64{n, 0, limit - 1, limit, limit + 1, limit * 10} {
			if pattern.MatchString(fmt.Sprint(n)) != (n < limit) {
				t.Errorf("%s, for %d, is wrong about %d", pattern, limit, n)
			}
		}
	})
}

func FuzzNumbersKeepTheirOrder(f *testing.F) {
	f.Add(0.0, math.Copysign(0, -1))
	f.Add(-1.5, -1.25)
	f.Add(-math.MaxFloat64, math.SmallestNonzeroFloat64)
	f.Fuzz(func(t *testing.T, a, b float64) {
		x, y := padded(manifests.Double(a)), padded(manifests.Double(b))
		if !math.IsNaN(a) && !math.IsNaN(b) && (len(x) != len(y) || (x < y) != (a < b) || (x == y) != (a == b)) {
			t.Errorf("%g and %g are %s and %s", a, b, x, y)
		}
	})
}
