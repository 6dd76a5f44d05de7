package cases

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// Anyone is the policy, always true, beside which a case's own is tried as a deny
// policy. A backend that refuses this one can still pass the case.
const Anyone = "anyone"

const (
	defaultSubject  = "user:ann"
	defaultResource = "doc:1"
	// groupPolicies keeps a group's manifest at an everyday size, so that only the
	// cases about size meet an engine's limits.
	groupPolicies = 6
)

// A sheet is one document of a case file.
type sheet struct {
	Version  int    `json:"version"`
	Category string `json:"category"`
	Manifest Object `json:"manifest"`
	// Template is merged under each case, whose "with" fills in its macros.
	Template Object   `json:"template"`
	Cases    []Object `json:"cases"`

	// names has the name of each policy and rule so far, by its text, so that cases can share one.
	names map[string]string
}

// Load reads the files in the order of their names, and returns the cases that keep accepts.
func Load(files fs.FS, pattern string, keep func(*Case) bool) ([]Group, error) {
	names, err := fs.Glob(files, pattern)
	if err != nil {
		return nil, err
	}
	var groups []Group
	for _, name := range names {
		text, err := fs.ReadFile(files, name)
		if err != nil {
			return nil, err
		}
		docs, err := document.Parse(name, text)
		if err != nil {
			return nil, err
		}
		for _, doc := range docs {
			more, err := read(doc, keep)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", doc.Position(), err)
			}
			groups = append(groups, more...)
		}
	}
	return groups, nil
}

func read(doc *document.Node, keep func(*Case) bool) ([]Group, error) {
	s := sheet{names: map[string]string{}}
	if err := convert(doc.JSON(), &s); err != nil {
		return nil, err
	}
	if s.Version != 1 || s.Category == "" {
		return nil, errors.New("a sheet of cases needs version: 1 and a category")
	}
	base := expandObject(s.Manifest, nil)
	var groups []Group
	var shared int
	var held map[string]Object
	for i, written := range s.Cases {
		c, needs, err := s.read(i, written)
		if err != nil {
			return nil, fmt.Errorf("case %q: %w", written["name"], err)
		}
		if !keep(&c) {
			continue
		}
		if slices.ContainsFunc(c.Steps(), func(s *Step) bool { return !s.IsZero() || s.During != nil }) {
			groups = append(groups, Group{Manifest: base})
			groups[len(groups)-1].add(c, needs)
			continue
		}
		if held == nil || len(held) >= groupPolicies {
			shared, held, groups = len(groups), map[string]Object{}, append(groups, Group{Manifest: base})
		}
		maps.Copy(held, needs)
		groups[shared].add(c, needs)
	}
	return groups, nil
}

func (g *Group) add(c Case, needs map[string]Object) {
	g.Manifest, g.Cases = Join(g.Manifest, c.Add), append(g.Cases, c)
	for _, part := range needs {
		g.Manifest = Patch(g.Manifest, part)
	}
}

func (s *sheet) name(kind string, definition Object) string {
	text := kind + fmt.Sprintf("%#v", definition)
	if s.names[text] == "" {
		s.names[text] = fmt.Sprint(kind, len(s.names))
	}
	return s.names[text]
}

// read returns a case, and by name the parts of a manifest that its policies and rules need.
func (s *sheet) read(number int, written Object) (c Case, needs map[string]Object, err error) {
	values := map[string]string{"n": fmt.Sprint(number)}
	with, _ := written["with"].(Object)
	for name, value := range expandObject(with, nil) {
		values[name] = fmt.Sprint(value)
	}
	whole := Join(s.Template, written)
	delete(whole, "with")
	if err := convert(expandObject(whole, values), &c); err != nil {
		return c, nil, err
	}
	c.Category = s.Category

	var policy, rule string
	asks, needs := c.Fault != "", map[string]Object{}
	for _, step := range c.Steps() {
		if step.Policy != nil {
			policy = s.name("policy", step.Policy)
			needs[policy] = probes(policy, step.Policy)
		}
		if step.Rule != nil {
			rule = s.name("rule", step.Rule)
			needs[rule] = onDoc(Object{rule: step.Rule})
		}
		if err := step.gather(policy, rule); err != nil {
			return c, nil, err
		}
		asks = asks || len(step.Checks) > 0
	}
	if c.Name == "" || !asks {
		return c, nil, errors.New("a case needs a name and a check")
	}
	return c, needs, nil
}

func onDoc(actions Object) Object { return Object{"types": Object{"doc": Object{"actions": actions}}} }

// probes makes the two actions that tell a policy's three values apart: one
// allows when it is true, and the other when it is false.
func probes(name string, policy Object) Object {
	part := onDoc(Object{
		name + "-if":     Object{"allow": []any{name}},
		name + "-unless": Object{"allow": []any{Anyone}, "deny": []any{name}},
	})
	part["policies"] = Object{name: policy, Anyone: Object{"abac": "true"}}
	return part
}

func (s *Step) gather(policy, rule string) error {
	if policy == "" && len(s.True)+len(s.False)+len(s.Unknown) > 0 {
		return errors.New("true, false and unknown need a policy")
	}
	add := func(c Check, action string, effect envelope.Effect, why string) {
		c.Who, c.On, c.Does = cmp.Or(c.Who, defaultSubject), cmp.Or(c.On, defaultResource), cmp.Or(c.Does, action)
		c.Expect, c.Why = effect, why
		s.Checks = append(s.Checks, c)
	}
	// The lists take turns, so that the answers in a batch are not all alike.
	for i := range max(len(s.True), len(s.False), len(s.Unknown), len(s.Allow), len(s.Deny)) {
		for _, value := range []struct {
			name            string
			checks          []Check
			inAllow, inDeny envelope.Effect
		}{
			{"true", s.True, envelope.Allow, envelope.Deny},
			{"false", s.False, envelope.Deny, envelope.Allow},
			{"unknown", s.Unknown, envelope.Deny, envelope.Deny},
		} {
			if i < len(value.checks) {
				add(value.checks[i], policy+"-if", value.inAllow, "the allow policy is "+value.name)
				add(value.checks[i], policy+"-unless", value.inDeny, "the deny policy is "+value.name)
			}
		}
		if i < len(s.Allow) {
			add(s.Allow[i], rule, envelope.Allow, "")
		}
		if i < len(s.Deny) {
			add(s.Deny[i], rule, envelope.Deny, "")
		}
	}
	if slices.ContainsFunc(s.Checks, func(c Check) bool { return c.Does == "" }) {
		return errors.New("a check names no action, and no rule comes before it")
	}
	return nil
}

func convert[T any](value any, into *T) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return decode(text, into)
}

// decode refuses unknown keys: a misspelt list of checks would pass unasked.
func decode[T any](text []byte, into *T) error {
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	dec.DisallowUnknownFields()
	return dec.Decode(into)
}
