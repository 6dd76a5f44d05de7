package console

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const (
	maxSuggestions = 200
	maxExamples    = 8
	trialTime      = 90 * time.Second
)

// A question is the playground's form, as it was typed.
type question struct {
	Subject, Action, Resource                               string
	SubjectProperties, ActionProperties, ResourceProperties string
	Context, Now                                            string
}

// Detailed reports whether any of the fields that start out folded away is set.
func (q question) Detailed() bool {
	return q.SubjectProperties+q.ActionProperties+q.ResourceProperties+q.Context+q.Now != ""
}

type playgroundView struct {
	Systems []string
	System  string
	question
	Subjects, Actions, Resources, Examples []string
	Choices                                []choice
	Problem                                string
	// Routed is nil until something has been asked.
	Routed  *envelope.DecisionEnvelope
	Answers []answer
	// Agreement compares those of the Answers that are not failures.
	Agreement string
	Disagree  bool
	// Explained is the first answer with an explanation.
	Explained *answer
	Compiled  []answer
	WithToken bool
}

type choice struct {
	core.BackendUse
	Ticked bool
}

type answer struct {
	core.BackendUse
	core.Trial
	// Routed is set when the route of this action asks the backend.
	Routed bool
	// Bar is Took as a share of the longest, out of 100.
	Bar int
}

func (c *Console) playground(v *visit) error {
	var page playgroundView
	for _, system := range c.Hub.Systems() {
		page.Systems = append(page.Systems, system.Manifest.Name)
	}
	if len(page.Systems) == 0 {
		return c.render(v, http.StatusOK, "playground", "Playground", page)
	}
	page.System = cmp.Or(v.field("system"), page.Systems[0])
	system, err := c.registered(page.System)
	if err != nil {
		return err
	}
	page.suggest(system)
	page.question = question{
		Subject: v.field("subject"), Action: v.field("action"), Resource: v.field("resource"),
		SubjectProperties: v.field("subject_properties"), ActionProperties: v.field("action_properties"),
		ResourceProperties: v.field("resource_properties"), Context: v.field("context"), Now: v.field("now"),
	}
	// A link only fills in the form, since asking may start an engine.
	asking, defaults := v.r.Method == http.MethodPost, v.field("chosen") == ""
	if i, err := strconv.Atoi(v.field("example")); err == nil && i >= 0 && i < len(page.Examples) {
		test := examples(system.Manifest)[i]
		page.question = questionOf(test.Request, test.Now)
	}
	for _, use := range c.Hub.BackendUses(page.System) {
		ticked := slices.Contains(v.r.PostForm["backend"], use.Name) || defaults && (use.Implicit || use.Decides || use.Shadow)
		page.Choices = append(page.Choices, choice{use, ticked})
	}
	status := http.StatusOK
	if asking {
		if err := c.ask(v.r.Context(), &page, strings.TrimSpace(v.field("token"))); err != nil {
			status, page.Problem = http.StatusBadRequest, err.Error()
		}
	}
	return c.render(v, status, "playground", "Playground", page)
}

func (p *playgroundView) suggest(system core.System) {
	refs := func(entities iter.Seq[*manifests.Entity]) (found []string) {
		for entity := range entities {
			found = append(found, entity.String())
			if len(found) == maxSuggestions {
				break
			}
		}
		slices.Sort(found)
		return found
	}
	p.Subjects, p.Resources = refs(system.Data.Subjects("")), refs(system.Data.Resources(""))
	for a := range system.Manifest.Actions() {
		p.Actions = append(p.Actions, a.Name)
	}
	slices.Sort(p.Actions)
	p.Actions = slices.Compact(p.Actions)
	for _, test := range examples(system.Manifest) {
		p.Examples = append(p.Examples, test.Name)
	}
}

// examples are the manifest's first tests that the form can hold.
func examples(system *manifests.System) (tests []manifests.Test) {
	for _, test := range system.Tests {
		if len(tests) < maxExamples && test.Data.Len() == 0 && test.Request.Caring == nil && test.Request.Subject.Token == "" {
			tests = append(tests, test)
		}
	}
	return tests
}

func questionOf(r envelope.Request, now time.Time) question {
	text := func(properties map[string]any) string {
		if len(properties) == 0 {
			return ""
		}
		object, _ := envelope.Marshal(properties) // it was read from a manifest or the log
		return string(object)
	}
	q := question{
		Subject: r.Subject.Type + ":" + r.Subject.ID, Action: r.Action.Name, Resource: r.Resource.Type + ":" + r.Resource.ID,
		SubjectProperties: text(r.Subject.Properties), ActionProperties: text(r.Action.Properties),
		ResourceProperties: text(r.Resource.Properties), Context: text(r.Context),
	}
	if !now.IsZero() {
		q.Now = now.Format(time.RFC3339Nano)
	}
	return q
}

// request reads the form by the rules of the Check API.
func (q question) request(system, token string) (r envelope.Request, err error) {
	r = envelope.Request{System: system, Action: envelope.Action{Name: q.Action}, Subject: envelope.Subject{Token: token}}
	r.Subject.Type, r.Subject.ID, _ = strings.Cut(q.Subject, ":")
	r.Resource.Type, r.Resource.ID, _ = strings.Cut(q.Resource, ":")
	if r.Subject.ID == "" && token == "" || r.Resource.ID == "" {
		return r, errors.New("write the subject and the resource as type:id, such as user:ann")
	}
	for _, field := range []struct {
		name, text string
		into       *map[string]any
	}{
		{"subject properties", q.SubjectProperties, &r.Subject.Properties}, {"action properties", q.ActionProperties, &r.Action.Properties},
		{"resource properties", q.ResourceProperties, &r.Resource.Properties}, {"context", q.Context, &r.Context},
	} {
		if strings.TrimSpace(field.text) == "" {
			continue
		}
		// Being one JSON value, the text cannot close the request around it.
		if err := json.Unmarshal([]byte(field.text), new(map[string]json.RawMessage)); err != nil {
			return r, fmt.Errorf(`the %s must be a JSON object, such as {"name": "value"}: %w`, field.name, err)
		}
		holder, err := envelope.ParseAuthZEN([]byte(`{"context":` + field.text + `}`))
		if err != nil {
			return r, fmt.Errorf("the %s cannot be read: %w", field.name, err)
		}
		*field.into = holder.Context
	}
	return r, r.Validate()
}

// ask tries the route, and then each ticked backend in turn, so that none slows another's timing.
func (c *Console) ask(ctx context.Context, p *playgroundView, token string) error {
	request, err := p.request(p.System, token)
	if err != nil {
		return err
	}
	now, err := readTime("the time", p.Now)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, trialTime)
	defer cancel()
	routed := c.Hub.Try(ctx, core.CheckOptions{Now: now}, request).Envelope
	p.Routed, p.WithToken = &routed, token != ""
	// All are asked about one moment, or a policy on the time could seem to divide them.
	now = cmp.Or(now, routed.Provenance.DecisionTime)
	for _, choice := range p.Choices {
		if !choice.Ticked {
			continue
		}
		asked := func(r envelope.Result) bool { return r.Provenance.Backend == choice.Name }
		p.Answers = append(p.Answers, answer{
			BackendUse: choice.BackendUse, Trial: c.Hub.Try(ctx, core.CheckOptions{Backend: choice.Name, Now: now}, request),
			Routed: routed.Provenance.Backend == choice.Name || slices.ContainsFunc(routed.Results, asked),
		})
	}
	p.compare()
	return nil
}

func (p *playgroundView) compare() {
	longest, outcomes := time.Duration(1), map[string]int{}
	for _, a := range p.Answers {
		longest = max(longest, a.Took)
	}
	for i := range p.Answers {
		a := &p.Answers[i]
		a.Bar = max(int(100*a.Took/longest), 1)
		// An answer of the hub's own says nothing about the engine.
		if a.Envelope.Provenance.Backend != "" {
			outcomes[outcome(a.Envelope)]++
		}
		if p.Explained == nil && a.Envelope.Explanation != nil {
			p.Explained = a
		}
		if a.Compiled != "" && a.Envelope.Provenance.Mode != "standalone" {
			p.Compiled = append(p.Compiled, *a)
		}
	}
	allow, deny := outcomes["allow"], outcomes["deny"]
	p.Disagree = allow > 0 && deny > 0
	switch {
	case p.Disagree:
		p.Agreement = fmt.Sprintf("Backends disagree: %d allow, %d deny", allow, deny)
	case allow+deny < 2:
	case allow+deny == len(p.Answers):
		p.Agreement = fmt.Sprintf("All %d backends agree", allow+deny)
	default:
		p.Agreement = fmt.Sprintf("The %d backends that answered agree", allow+deny)
	}
}
