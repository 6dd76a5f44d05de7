package manifests_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

func conditions(more string, want map[string]string) (cases [][2]string) {
	for source, warning := range want {
		cases = append(cases, [2]string{denying("{abac: '"+source+"'}") + more, warning})
	}
	return cases
}

func TestAMalformedConstantIsReported(t *testing.T) {
	warns(t, conditions("", map[string]string{
		`context.ip.in_cidr("10.0.0.0/33")`:                                `"10.0.0.0/33" is not a range`,
		`context.ip.in_cidr("10.0.0.1")`:                                   "not a range",
		`context.ip.in_cidr("10.0.0.0" + "/33")`:                           "not a range",
		`context.ip.in_cidr(resource.n > 1 ? "10.0.0.0/8" : "10.*")`:       "not a range",
		`["10.0.0.0/8", "10.0.0/8"].exists(c, context.ip.in_cidr(c))`:      `"10.0.0/8" is not a range`,
		`context.ip == ipaddress("10.0.0.256")`:                            "always fails",
		`context.ip in [ipaddress("10.0.0.0/8")]`:                          "always fails",
		`["::g"].exists(a, context.ip == ipaddress(a))`:                    "not an IP address",
		`["2026-12-25"].exists(d, now > timestamp(d))`:                     "not a time",
		`now > timestamp("2026-" + "13-01T00:00:00Z")`:                     "always fails",
		`["7d"].exists(d, context.ttl > duration(d))`:                      "not a duration",
		`now.getHours("+25:00") > 1`:                                       "not a time zone",
		`now.getHours("+02:60") > 1`:                                       "not a time zone",
		`["Europe/Berln"].exists(z, now.getHours(z) > 1)`:                  "not a time zone",
		`["("].exists(p, resource.s.matches(p))`:                           "not a regular expression",
		`resource.s.matches("/^admin/")`:                                   "matches nothing",
		`resource.s.matches("\badmin")`:                                    "backspace",
		`resource.n > int("ten")`:                                          "always fails",
		`resource.n % 0 == 1`:                                              "divided",
		`["10.0.0.0/8", "fd00::/8"].exists(c, context.ip.in_cidr(c))`:      "",
		`context.ip.in_cidr(resource.s) || context.ip == ipaddress("::1")`: "",
		`now.getHours("-03:30") > 1 && resource.s.matches("^a.*$")`:        "",
		`["x"].exists(c, [resource.s].exists(c, context.ip.in_cidr(c)))`:   "",
	}))
	fixed := func(cidr string) string {
		return "version: 1\nsystem: s\ntypes: {doc: {relations: {viewer: '[user with c]'}}}\n" +
			"conditions: {c: {parameters: {ip: ipaddress, cidr: string}, expression: ip.in_cidr(cidr)}}\n" +
			"data: {relationships: [{subject: 'user:a', relation: viewer, resource: 'doc:1', condition: {name: c, context: {cidr: " + cidr + "}}}]}"
	}
	warns(t, [][2]string{
		{fixed("10.0.0.0/33"), "not a range"},
		{fixed("10.0.0.0/8"), ""},
		{beside(`conditions: {c: {parameters: {ip: ipaddress}, expression: 'ip.in_cidr("10.0.0.0/33")'}}`), "not a range"},
		{beside(`conditions: {c: {parameters: {n: int}, expression: 'n > 2 && n < 1'}}`), "never true"},
	})
}

func TestAComparisonThatIsSettledIsReported(t *testing.T) {
	warns(t, conditions("", map[string]string{
		`now.getHours() >= 22 && now.getHours() < 6`:                                         "is never true; mend it: for either",
		`resource.n > 1 && resource.s == "a" && resource.n < 2`:                              "never true",
		`resource.s == "a" && resource.s == "b" || resource.n > 1`:                           `resource.s == "a" && resource.s == "b" is never true`,
		`resource.s != "a" || resource.s != "b"`:                                             "is never false; mend it: for both",
		`now > timestamp("2027-01-01T00:00:00Z") && now < timestamp("2026-12-01T00:00:00Z")`: "never true",
		`context.ttl > duration("2h") && duration("1h") > context.ttl`:                       "never true",
		`resource.x > 1.0 && resource.x <= 1.0`:                                              "never true",
		`subject.roles.exists(r, r == "a" && r == "b")`:                                      "never true",
		`resource.owner == subject.id && resource.owner != subject.id`:                       "never true",
		`now.getHours() > 23`:                        "getHours() runs from 0 to 23",
		`now.getDayOfWeek() in [6, 7]`:               "is never 7",
		`now.getMonth() != 12`:                       "is never 12",
		`size(subject.roles) < 0`:                    "never true",
		`resource.u < 0u`:                            "never true",
		`resource.s in []`:                           "never true",
		`resource.tenant != resource.tenant`:         "never true",
		`!has(subject.roles)`:                        "always there",
		`has(resource.labels)`:                       "never false",
		`resource.due == null`:                       "never true",
		`action.name == "raed"`:                      `did you mean "read"?`,
		`action.name in ["read", "*"]`:               `action.name is never "*"`,
		`resource.type != "Doc"`:                     `did you mean "doc"?`,
		`subject.type == "usr"`:                      `did you mean "user"?`,
		`subject.id == "user:eve"`:                   "leave out user:",
		`subject.id == "*"`:                          "a pattern",
		`resource.path == "/admin/*"`:                "a pattern",
		`subject.email == "*@example.org"`:           "a pattern",
		`subject.email.endsWith("*.example.org")`:    "leave the star out",
		`"temp-*" in subject.roles`:                  "the role",
		`subject.groups.exists(g, g == "/Agency/*")`: "the group",
		`["a,b"].exists(r, r in subject.roles)`:      "several names",
		`resource.s in ["a, b"]`:                     "several names",
		`context.client_ip in ["10.0.0.0/8"]`:        "use in_cidr()",

		`true`:                         "",
		`1 == 1`:                       "",
		`subject.type != "user"`:       "",
		`resource.s == "10.0.0.0/8"`:   "",
		`resource.s == "Portland, OR"`: "",
		`now.getHours() >= 22 || now.getHours() < 6`:                             "",
		`now.getHours() >= 0 && now.getHours() < 6`:                              "",
		`now.getHours() >= 18 && now.getHours() < 24`:                            "",
		`now.getHours("UTC") > 20 && now.getHours("Asia/Tokyo") < 9`:             "",
		`context.ttl.getHours() > 48`:                                            "",
		`resource.x > 1.0 && resource.x < 2.0`:                                   "",
		`resource.s > "a" && resource.s < "b"`:                                   "",
		`has(subject.roles) && "a" in subject.roles`:                             "",
		`!has(subject.roles) || size(subject.roles) == 0`:                        "",
		`"*" in subject.permissions || resource.s.contains("*")`:                 "",
		`subject.roles.exists(r, r == "a") && subject.roles.exists(r, r == "b")`: "",
	}))
}

func TestAConditionOnWhatAGatewayNeverSendsIsReported(t *testing.T) {
	warns(t, conditions("gateway: {headers: [X-Debug], routes: [{method: GET, path: '/d/{id}', action: read, resource: 'doc:{id}'}]}", map[string]string{
		`"X-Debug" in context.headers`:      "in lower case",
		`context.headers["x-other"] == "1"`: `context.headers["x-other"]`,
		`has(context.params.name)`:          `context.params["name"]`,
		`context.method == "get"`:           "in capitals",
		`context.path == "/d/{id}"`:         "decoded path",
		`"x-debug" in context.headers && context.params.id == "1" && context.method != "POST" && context.path == "/d/1"`: "",
	}))
}

// The values cover every stretch between the constants, so the evaluator shows whether the condition is settled.
func TestAConditionIsCalledSettledExactlyWhenItIs(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(texts ...string) string { return texts[random.IntN(len(texts))] }
	var draw func(depth int) string
	draw = func(depth int) string {
		switch random.IntN(1 + min(depth*4, 4)) {
		case 0:
			operator := pick("==", "!=", "<", "<=", ">", ">=")
			form := pick("resource.n %s %d", "subject.level %s %d", "%[2]d %[1]s resource.n")
			return fmt.Sprintf(form, operator, random.IntN(4))
		case 1:
			return "!(" + draw(depth-1) + ")"
		case 2:
			return "(" + draw(depth-1) + " || " + draw(depth-1) + ")"
		}
		return "(" + draw(depth-1) + " && " + draw(depth-1) + ")"
	}
	for range 300 {
		compile := func(source string) (*manifests.System, bool) {
			system := parse(t, withPolicy("{abac: '"+source+"'}"))
			var seen []manifests.Truth
			for i := range 36 {
				got, _ := system.Types["doc"].Actions["read"].Allow[0].Eval(&manifests.Facts{
					Subject:  manifests.Entity{Attributes: manifests.Attributes{{Name: "level", Value: manifests.Int(i/6 - 1)}}},
					Resource: manifests.Entity{Attributes: manifests.Attributes{{Name: "n", Value: manifests.Int(i%6 - 1)}}},
				})
				seen = append(seen, got)
			}
			return system, len(slices.Compact(seen)) == 1
		}
		source := draw(3)
		system, settled := compile(source)
		if settled && len(system.Warnings) == 0 {
			t.Fatalf("no warning of %s", source)
		}
		for _, w := range system.Warnings {
			part, _, _ := strings.Cut(w.Message, " is never")
			if _, settled := compile(part); !settled {
				t.Fatalf("%s: %v, want a warning only about a constant part", source, w)
			}
		}
	}
}

func TestLintingSurvivesOddAndCostlyConditions(t *testing.T) {
	// A search with no bound would try every value of these before it came to the contradiction.
	var crowded []string
	for i := range 13 {
		crowded = append(crowded, fmt.Sprintf("resource.n + %d in [%s]", i, numbered(12, "@")))
	}
	for _, source := range []string{
		strings.Join(crowded, " && ") + " && subject.level > 1 && subject.level < 1",
		`resource.n in [` + numbered(2500, "@") + `]`,
		`dyn(resource.n) == 1.0 && dyn(resource.n) == 1 && dyn(resource.s) != null`,
		`resource.n in [1, "a", [2]] || {"a": 1}.a == resource.n || {"a": 1}["b"] == 1`,
		`type(resource.n) == int && b"a" < bytes(resource.s) && resource.n < 9223372036854775807`,
		`{"a": 1}.exists(k, k == resource.s) && [[1]].all(l, l.exists_one(i, i / resource.n == 1))`,
		`[1].filter(i, i > 0 && true).map(i, i > 0, i).size() == size(resource.s) ? true : false`,
		`resource.x == double("NaN") || resource.x < -1.0 / 0.0 + 1.0 / 0.0 || (resource.n > 1) > false`,
	} {
		for _, w := range parse(t, denying("{abac: '"+source+"'}")).Warnings {
			if !strings.Contains(w.Message, "always fails") && !strings.Contains(source, "level < 1") {
				t.Errorf("%.100s: %v, want a warning that it always fails", source, w)
			}
		}
	}
}
