package cases

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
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
	groupPolicies = 10
)

// A sheet is one document of a case file.
type sheet struct {
	Version  int    `json:"version"`
	Category string `json:"category"`
	Manifest Object `json:"manifest"`
	// Template is merged under each case, whose "with" fills in its macros.
	Template Object   `json:"template"`
	Cases    []Object `json:"cases"`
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
	var s sheet
	if err := convert(doc.JSON(), &s); err != nil {
		return nil, err
	}
	if s.Version != 1 || s.Category == "" {
		return nil, errors.New("a sheet of cases needs version: 1 and a category")
	}
	base := expandObject(s.Manifest, nil)
	var groups []Group
	shared, room := 0, -1
	for i, written := range s.Cases {
		c, policies, err := s.read(i, written)
		if err != nil {
			return nil, fmt.Errorf("case %q: %w", written["name"], err)
		}
		if !keep(&c) {
			continue
		}
		if slices.ContainsFunc(c.Steps(), func(s *Step) bool { return !s.IsZero() || s.During != nil }) {
			groups = append(groups, Group{Manifest: Join(base, c.Add), Cases: []Case{c}})
			continue
		}
		if policies > room {
			shared, room, groups = len(groups), groupPolicies, append(groups, Group{Manifest: base})
		}
		g := &groups[shared]
		g.Manifest, g.Cases, room = Join(g.Manifest, c.Add), append(g.Cases, c), room-policies
	}
	return groups, nil
}

// read returns a case with all that it needs in Add, and how many policies and rules it brings.
func (s *sheet) read(number int, written Object) (c Case, policies int, err error) {
	values := map[string]string{"n": fmt.Sprint(number)}
	with, _ := written["with"].(Object)
	for name, value := range expandObject(with, nil) {
		values[name] = fmt.Sprint(value)
	}
	whole := Join(s.Template, written)
	delete(whole, "with")
	if err := convert(expandObject(whole, values), &c); err != nil {
		return c, 0, err
	}
	c.Category = s.Category

	var policy, rule string
	asks := c.Fault != ""
	for i, step := range c.Steps() {
		name := fmt.Sprintf("case%d-%d", number, i)
		if step.Policy != nil {
			policy, policies = name, policies+1
			c.Add = Join(c.Add, probes(name, step.Policy))
		}
		if step.Rule != nil {
			rule, policies = name+"-rule", policies+1
			c.Add = Join(c.Add, onDoc(Object{rule: step.Rule}))
		}
		if err := step.gather(policy, rule); err != nil {
			return c, 0, err
		}
		asks = asks || len(step.Checks) > 0
	}
	if c.Name == "" || !asks {
		return c, 0, errors.New("a case needs a name and a check")
	}
	return c, policies, nil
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
