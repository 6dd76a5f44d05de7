package core_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

// dismiss takes away the doctor's relationship and the nurse's role.
func (c *clinic) dismiss() {
	_, err := c.Write(c.t.Context(), "clinic", manifests.Change{Delete: manifests.Data{
		Subjects: []manifests.Entity{{Ref: envelope.Ref{Type: "user", ID: "nia"}}},
		Relationships: []manifests.Relationship{{
			Subject: envelope.Ref{Type: "user", ID: "doc"}, Relation: "doctor", Resource: envelope.Ref{Type: "chart", ID: "1"},
		}},
	}})
	logMust(c.t, err)
}

func TestExplainGivesTheTreeOfTheTimeAfterTheDataHasChanged(t *testing.T) {
	c := openClinic(t, "")
	var given []envelope.DecisionEnvelope
	ask := func() {
		for _, r := range []envelope.Request{onChart("doc", "read", nil), onChart("nia", "read", nil), onChart("nia", "sign", map[string]any{"ip": "10.1"})} {
			r.Explain = true
			given = append(given, c.ask(r))
		}
	}
	ask()
	c.dismiss()
	ask()
	if !given[0].Allowed() || given[3].Allowed() {
		t.Fatal("the change changed nothing")
	}
	for _, e := range given {
		x, err := c.Log().Explain(t.Context(), e.ID)
		logMust(t, err)
		if fmt.Sprint(x.Explanation) != fmt.Sprint(e.Explanation) || x.Limits != nil {
			t.Errorf("got %+v\nwant %+v\n%v", x.Explanation, e.Explanation, x.Limits)
		}
	}
	if _, err := c.Log().Explain(t.Context(), "01NOSUCHID"); !errors.Is(err, core.ErrNotLogged) {
		t.Errorf("got %v, want %v", err, core.ErrNotLogged)
	}
}

func TestExplainSaysWhatLimitsIt(t *testing.T) {
	for config, want := range map[string]string{
		"log: {mask: [diagnosis]}":        "masked, and so absent from the tree, whose result may therefore differ: resource.diagnosis",
		"routes: [{backend: contrarian}]": "disagrees",
		"backends: {own: {adapter: contrarian, source: backend}}\nroutes: [{backend: own}]": "its own policies",
	} {
		c := openClinic(t, config)
		x, err := c.Log().Explain(t.Context(), c.ask(onChart("nia", "sign", map[string]any{"ip": "10.1"})).ID)
		logMust(t, err)
		if len(x.Limits) != 1 || !strings.Contains(x.Limits[0], want) ||
			x.Record.Masked != nil && strings.Contains(fmt.Sprint(x.Explanation), "chickenpox") {
			t.Errorf("%s: got %+v, want one limit that says %q, and no masked value", config, x, want)
		}
	}
}

func TestReplayListsWhatWouldChangeAndTouchesNothing(t *testing.T) {
	c := openClinic(t, "log: {mask: [diagnosis, note]}")
	claimed := onChart("eve", "read", nil)
	claimed.Subject.Properties = map[string]any{"roles": []string{"nurse"}}
	names := map[string]string{
		c.ask(onChart("doc", "read", nil)).ID:                          "doctor",
		c.ask(onChart("nia", "read", nil)).ID:                          "nurse",
		c.ask(claimed).ID:                                              "claimed",
		c.ask(onChart("nia", "sign", map[string]any{"ip": "10.1"})).ID: "sign",
		c.ask(onChart("nia", "read", map[string]any{"note": "x"})).ID:  "masked",
		c.ask(onChart("nia", "file", nil)).ID:                          "unknown",
	}
	c.dismiss()
	names[c.ask(onChart("doc", "read", nil)).ID] = "dismissed"
	before, revision := len(c.records(core.LogQuery{})), c.Stats().Revision

	edit := func(old, replacement string) string { return strings.Replace(clinicManifest, old, replacement, 1) }
	for name, tc := range map[string]struct {
		manifest, backend string
		want              []string
	}{
		"the same":        {manifest: clinicManifest},
		"no manifest":     {},
		"another backend": {backend: "contrarian", want: []string{"doctor", "nurse", "claimed", "sign"}},
		"another policy":  {manifest: edit("rbac: {roles: [nurse]}", "rbac: {roles: [matron]}"), want: []string{"nurse", "claimed"}},
		"other data":      {manifest: edit("id: nia, roles: [nurse]", "id: nia"), want: []string{"nurse"}},
		"a new action":    {manifest: edit("      sign:", "      file: {allow: [nurse]}\n      sign:"), want: []string{"unknown"}},
	} {
		o := clinicOptions(t, tc.manifest, "")
		o.State, o.Backend = c.options.State, tc.backend
		log, err := core.OpenLog(o)
		logMust(t, err)
		var changed, skipped []string
		logMust(t, log.Replay(t.Context(), core.LogQuery{}, func(r core.Replayed) {
			if r.Now == nil {
				skipped = append(skipped, names[r.Record.Envelope.ID])
			} else {
				testenv.Valid(t, *r.Now)
				if r.Changed() {
					changed = append(changed, names[r.Record.Envelope.ID])
				}
			}
		}))
		if !slices.Equal(changed, tc.want) || !slices.Equal(skipped, []string{"masked"}) {
			t.Errorf("%s: changed %v, skipped %v", name, changed, skipped)
		}
	}
	if len(c.records(core.LogQuery{})) != before || c.Stats().Revision != revision {
		t.Error("the replay touched the deployment")
	}
}

func TestADecisionOnATokenIsExplainedAndReplayedWithoutIt(t *testing.T) {
	issuer := issuertest.New("clinic")
	defer issuer.Close()
	c := openClinic(t, strings.Replace(string(issuer.Config()), "version: 1", "", 1))
	request, token := onChart("", "read", nil), issuer.Token("temp", issuertest.Roles("nurse"))
	request.Subject.Token = token
	e := c.ask(request)
	request.Subject.Token = issuer.Token("temp", issuertest.Claims{"aud": "payroll"})
	c.ask(request)
	c.requireIntactWithout(strings.Split(token, ".")...)
	if x, err := c.Log().Explain(t.Context(), e.ID); err != nil || !x.Record.Token || x.Limits != nil || x.Explanation.Result != "true" {
		t.Errorf("got %+v, %v; want a record of a token, explained as true with no limits", x, err)
	}

	for role, want := range map[string]string{"nurse": "[false skipped]", "matron": "[true skipped]"} {
		o := clinicOptions(t, strings.Replace(clinicManifest, "rbac: {roles: [nurse]}", "rbac: {roles: ["+role+"]}", 1), "")
		o.State = c.options.State
		log, err := core.OpenLog(o)
		logMust(t, err)
		var got []string
		logMust(t, log.Replay(t.Context(), core.LogQuery{}, func(r core.Replayed) {
			if r.Now == nil {
				got = append(got, "skipped")
			} else {
				got = append(got, fmt.Sprint(r.Changed()))
			}
		}))
		if fmt.Sprint(got) != want {
			t.Errorf("for the role %s: %v", role, got)
		}
	}
}
