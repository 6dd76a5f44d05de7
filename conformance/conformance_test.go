package conformance_test

import (
	"bytes"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/conformance"
	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests"
)

func ExampleSuite() {
	target := conformance.Target{Engine: native.Engine()}
	report, err := conformance.Suite(context.Background(), target, conformance.Options{Match: regexp.MustCompile("^consensus/a tie")})
	if err != nil {
		panic(err)
	}
	for _, c := range report.Cases {
		fmt.Println(c.Status+":", c.Name)
	}
	// Output:
	// passed: a tie of two denies
	// passed: a tie of four denies
	// passed: a tie is false, and not unknown
}

func open(t *testing.T, o core.Options, manifest string) *core.Hub {
	t.Helper()
	system, err := manifests.ParseSystem("manifest.yaml", []byte(manifest))
	if err != nil {
		t.Fatalf("%v\n%s", err, manifest)
	}
	hub, err := core.Open(t.Context(), o)
	if err == nil {
		t.Cleanup(func() { _ = hub.Close() })
		_, err = hub.Register(t.Context(), system)
	}
	if err != nil {
		t.Fatal(err)
	}
	return hub
}

func hasDeny(a *manifests.Action, p *manifests.Policy) bool { return slices.Contains(a.Deny, p) }

func TestAnAdapterOfOneModelPassesThatModelsCases(t *testing.T) {
	t.Parallel()
	onlyRoles := flawed{refuse: func(_ *manifests.Action, p *manifests.Policy) bool { return p.Model != manifests.RBAC }}
	report := suite(t, onlyRoles.target(), "^(rbac|dsac)/")
	if rbac, dsac := report.Categories[0], report.Categories[1]; report.Failed > 0 || rbac.Unsupported > 0 || dsac.Passed > 0 {
		t.Errorf("got %+v and %+v, want no failure, all of rbac supported, and none of dsac passed", rbac, dsac)
	}
}

func TestARefusalMakesOnlyItsOwnCasesUnsupported(t *testing.T) {
	report := suite(t, flawed{refuse: hasDeny}.target(), "^affirmative/")
	if want := (conformance.Counts{Passed: 3, Unsupported: 4}); report.Counts != want || report.Capabilities["some"] != 4 {
		t.Errorf("got %+v and %v, want %+v", report.Counts, report.Capabilities, want)
	}
}

func TestARefusalDoesNotHideAWrongAnswerInTheSameCase(t *testing.T) {
	adapter := alwaysAllows()
	adapter.refuse = hasDeny
	if report := suite(t, adapter.target(), "^sbac/one scope$"); report.Failed != 1 {
		t.Errorf("got %+v, want one failed case", report)
	}
}

func TestRefusingEverythingIsNoPass(t *testing.T) {
	t.Parallel()
	target := flawed{refuse: func(*manifests.Action, *manifests.Policy) bool { return true }}.target()
	if report := conformance.NewReport(suite(t, target, "^(envelope|faults)/")); report.OK() || report.Passed+report.Failed > 0 {
		t.Errorf("got %+v, want a report that is not OK, with no case passed or failed", report.Counts)
	}
}

func TestADifferentialRunCountsOnlyWhatTheBackendCanExpress(t *testing.T) {
	report, err := conformance.Random(t.Context(), flawed{refuse: hasDeny}.target(), conformance.RandomOptions{Checks: 201, Seed: 2})
	if r := report.Random; err != nil || report.Passed != 201 || r.Allow+r.Deny+r.Unknown != 201 || report.Unsupported == 0 || r.Changes == 0 {
		t.Errorf("got %+v, %+v, %v; want 201 passed checks, some unsupported actions and some changes", report, r, err)
	}
}

func TestABackendThatCannotBeReachedNeverPasses(t *testing.T) {
	target := flawed{update: func(*adapters.Update) error { return adapters.Unavailable }}.target()
	report, err := conformance.Suite(t.Context(), target, conformance.Options{})
	if !errors.Is(err, adapters.Unavailable) || report.Failed < 200 || report.Passed+report.Unsupported > 0 {
		t.Errorf("the suite gives %+v, %v", report.Counts, err)
	}
	run, err := conformance.Random(t.Context(), target, conformance.RandomOptions{Checks: 10})
	if whole := conformance.NewReport(run); !errors.Is(err, adapters.Unavailable) || whole.OK() {
		t.Errorf("the differential run gives %+v, %v", run.Counts, err)
	}

	var names []string
	for _, c := range report.Cases {
		names = append(names, c.Category+"/"+c.Name)
	}
	slices.Sort(names)
	if len(slices.Compact(names)) != len(report.Cases) {
		t.Error("two cases have one name")
	}
}

func TestWithoutAProcessItsFaultsAreUnsupportedAndNotPassed(t *testing.T) {
	if report := suite(t, flawed{}.target(), "^faults/the plugin"); report.Counts != (conformance.Counts{Unsupported: 2}) {
		t.Errorf("got %+v, want two unsupported cases and no others", report)
	}
}

func TestAnAdapterIsNeverOpenedAsDeployed(t *testing.T) {
	target := flawed{answer: func(_ context.Context, config adapters.Config, a *adapters.Answer) {
		if config.Deployed {
			*a = adapters.Answer{}
		}
	}}.target()
	o := core.Options{Backend: "flawed", Deployed: true, Engines: []adapters.Engine{target.Engine}}
	target, err := conformance.Configured(o)
	if err != nil {
		t.Fatal(err)
	}
	if report := suite(t, target, "^sbac/one scope$|^faults/the engine is down"); report.Passed != 2 {
		t.Errorf("got %+v, want two passed cases", report)
	}
}

func TestJUnitHasEveryCaseWithItsStatus(t *testing.T) {
	report := conformance.NewReport(conformance.BackendReport{Name: "b", Error: "down", Cases: []conformance.Result{
		{Category: "c", Name: "one", Status: conformance.Passed},
		{Category: "c", Name: "two", Status: conformance.Failed, Message: "<\x00\"]]>"},
		{Category: "c", Name: "three", Status: conformance.Unsupported, Capability: "doubles"},
	}})
	var text bytes.Buffer
	if err := report.WriteJUnit(&text); err != nil {
		t.Fatal(err)
	}
	var got struct {
		Tests    int        `xml:"tests,attr"`
		Failures []struct{} `xml:"testsuite>testcase>failure"`
		Skipped  []struct{} `xml:"testsuite>testcase>skipped"`
	}
	if err := xml.Unmarshal(text.Bytes(), &got); err != nil || got.Tests != 4 || len(got.Failures) != 2 || len(got.Skipped) != 1 {
		t.Errorf("got %+v, %v\n%s; want 4 tests, of which 2 failed and 1 was skipped", got, err, &text)
	}
}

const library = `
version: 1
system: library
types:
  group: {relations: {member: "[user]"}}
  book:
    relations: {reader: "[user, group#member]"}
    actions: {read: {allow: [reads]}, shelve: {allow: [staff]}}
policies: {reads: {rebac: reader}, staff: {rbac: {roles: [librarian]}}}
tests:
  - name: with data of its own
    subject: user:guest
    action: read
    resource: book:0
    data: {relationships: [{subject: user:guest, relation: reader, resource: book:0}]}
    expect: allow
data:
  relationships:
`

func libraryOf(books int) string {
	text := library
	for i := range books {
		text += fmt.Sprintf("    - {subject: user:u%[1]d, relation: member, resource: group:g%[1]d}\n", i)
		text += fmt.Sprintf("    - {subject: \"group:g%[1]d#member\", relation: reader, resource: book:%[1]d}\n", i)
	}
	return text
}

func differences(t *testing.T, before, after string, limit int) (conformance.DiffReport, []string) {
	t.Helper()
	o := core.Options{Engines: []adapters.Engine{native.Engine()}}
	diff := conformance.Diff{Hubs: [2]*core.Hub{open(t, o, before), open(t, o, after)}}
	if err := diff.Derive(t.Context(), limit); err != nil {
		t.Fatal(err)
	}
	var lines []string
	for _, d := range diff.Report.Differences {
		r := d.Request
		lines = append(lines, fmt.Sprint(r.Subject.ID, " ", r.Subject.Properties["roles"], " ", r.Action.Name, " ", r.Resource.ID, " ", d.Decisions[1].Effect))
	}
	return diff.Report, lines
}

func TestADiffOfOneManifestComparesEverythingAndFindsNothing(t *testing.T) {
	// Two readers, the guest, a stranger, a librarian and two groups, on two books and a strange one, with the test.
	if report, lines := differences(t, libraryOf(2), libraryOf(2), 1000); lines != nil || report.Compared != report.Possible || report.Compared < 2*5*3+1 {
		t.Errorf("got %+v, want no differences, and all of at least 31 requests compared", report)
	}
}

func TestADiffFindsARoleThatNoStoredSubjectHas(t *testing.T) {
	_, lines := differences(t, libraryOf(1), strings.Replace(libraryOf(1), "[librarian]", "[librarian, intern]", 1), 1000)
	if !slices.Contains(lines, "writ-diff-stranger [intern] shelve 0 allow") {
		t.Errorf("got %q, want a stranger with the role intern among them", lines)
	}
}

func TestADiffGivesATestItsDataAndTakesItBack(t *testing.T) {
	_, lines := differences(t, libraryOf(1), strings.Replace(libraryOf(1), "read: {allow: [reads]}", "read: {allow: []}", 1), 1000)
	if want := []string{"guest <nil> read 0 deny", "u0 <nil> read 0 deny"}; !slices.Equal(lines, want) {
		t.Errorf("got %q, want %q", lines, want)
	}
}

func TestASampleKeepsToItsLimitAndFindsTheOneChangedRelationship(t *testing.T) {
	before := libraryOf(300)
	report, lines := differences(t, before, strings.Replace(before, "user:u170,", "user:u9,", 1), 100)
	slices.Sort(lines)
	if want := []string{"u170 <nil> read 170 deny", "u9 <nil> read 170 allow"}; report.Compared != 101 || report.Possible < 100_000 || !slices.Equal(lines, want) {
		t.Errorf("compared %d of %d, and got %q, want 101 of at least 100000, and %q", report.Compared, report.Possible, lines, want)
	}
}
