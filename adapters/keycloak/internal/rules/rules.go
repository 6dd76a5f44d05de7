// Package rules compiles a manifest's policies to Keycloak's regex and aggregate
// policies, and writes the claims that those read.
//
// Each action becomes two resources. One is granted exactly when the action is
// allowed, and the other, by policies of its own, exactly when it is not. So a
// denial is an answer too, and an edit that turns one side gives both or neither.
package rules

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

const (
	// maxPolicies bounds one side of one action, with shared policies written out.
	maxPolicies = 1000
	maxPattern  = 100_000
	maxLabel    = 64
	maxAbout    = 255
)

// Set is a compiled system. It never changes.
type Set struct {
	// Digest is the same for systems that Keycloak would be given the same for.
	Digest  string
	Refused []adapters.Refusal

	actions  map[[2]string]*Action
	policies []policy
}

// Action is what a check needs to ask about one action.
type Action struct {
	// Allowed and Denied are the names of its two resources, less the prefix.
	Allowed, Denied string

	claims []*claim
}

// A policy is a regex policy if it has a claim, a permission if it has a resource, and otherwise an aggregate.
type policy struct {
	Name, About        string
	Claim, Pattern     string
	Strategy, Resource string
	Children           []string
}

// Action returns an action that was not refused, or nil.
func (s *Set) Action(typ, name string) *Action { return s.actions[[2]string{typ, name}] }

// Claims returns the values that the action's policies read.
func (a *Action) Claims(f *manifests.Facts) api.Claims {
	claims := make(api.Claims, len(a.claims))
	for _, c := range a.claims {
		claims[c.name] = []string{c.value(f)}
	}
	return claims
}

// Export returns what Keycloak is given, with the prefix before every name.
// The resources have no type and no scopes, so no other permission reaches them.
func (s *Set) Export(prefix string) (resources []api.Resource, policies []api.Policy) {
	names := func(local ...string) string {
		full := make([]string, len(local))
		for i, name := range local {
			full[i] = prefix + name
		}
		list, _ := json.Marshal(full)
		return string(list)
	}
	for _, p := range s.policies {
		out := api.Policy{
			Name: prefix + p.Name, Description: p.About, Type: "aggregate", Logic: "POSITIVE", Strategy: p.Strategy,
			Config: map[string]string{"applyPolicies": names(p.Children...)},
		}
		if p.Claim != "" {
			out.Type, out.Config = "regex", map[string]string{"targetClaim": p.Claim, "pattern": p.Pattern, "targetContextAttributes": "true"}
		} else if p.Resource != "" {
			out.Type, out.Config["resources"] = "resource", names(p.Resource)
			resources = append(resources, api.Resource{Name: prefix + p.Resource})
		}
		policies = append(policies, out)
	}
	return resources, policies
}

// A compiler compiles one system.
type compiler struct {
	set     *Set
	lowerer formula.Lowerer
	partial formula.Partial
	// named finds a policy that has been written already, for actions to share.
	named map[occurrence]string

	// The rest is for the action in hand.
	translated map[*formula.Formula]*rule
	claims     map[string]*claim
	taken      map[string]bool
	aggregates map[string]int
}

// Compile leaves out the actions that Keycloak cannot express, and lists them.
func Compile(system *manifests.System) (*Set, error) {
	c := &compiler{set: &Set{actions: map[[2]string]*Action{}}, named: map[occurrence]string{}}
	for a := range system.Actions() {
		err := c.action(a)
		if u, ok := errors.AsType[*formula.Unsupported](err); ok {
			c.set.Refused = append(c.set.Refused, adapters.Refusal{Type: a.Type, Action: a.Name, Policy: u.Policy, Capability: u.Capability, Reason: u.Reason})
		} else if err != nil {
			return nil, fmt.Errorf("action %q of %s: %w", a.Name, a.Type, err)
		}
	}
	all, err := json.Marshal(c.set.policies)
	c.set.Digest = fmt.Sprintf("%.8x", sha256.Sum256(all))
	return c.set, err
}

func (c *compiler) action(a *manifests.Action) error {
	c.translated, c.claims, c.taken, c.aggregates = map[*formula.Formula]*rule{}, map[string]*claim{}, map[string]bool{}, map[string]int{}
	r, err := c.translate(c.partial.Fold(c.lowerer.Action(a)))
	if err != nil {
		return err
	}
	if budget := maxPolicies; !r.fits(&budget) {
		names := make([]string, 0, len(a.Allow)+len(a.Deny))
		for _, p := range slices.Concat(a.Allow, a.Deny) {
			names = append(names, p.Name)
		}
		return formula.Unsupportedf(strings.Join(names, ", "), "size", "written out, it has more than %d parts, or a pattern of more than %d characters", maxPolicies, maxPattern)
	}
	name := fmt.Sprintf("%s#%s", label(a.Type), label(a.Name))
	if name != a.Type+"#"+a.Name || strings.ToLower(name) != name { // some databases are blind to case
		name += fmt.Sprintf(" (%d)", len(c.set.actions)+1)
	}
	compiled := &Action{Allowed: name + " allowed", Denied: name + " denied"}
	for i, resource := range []string{compiled.Allowed, compiled.Denied} {
		top := r
		if len(r.parts) == 0 {
			top = &rule{need: 1, parts: []*rule{r}}
		}
		permission := c.combine(top, i == 1)
		permission.Name, permission.Resource = resource, resource
		c.set.policies = append(c.set.policies, permission)
	}
	compiled.claims = slices.Collect(maps.Values(c.claims))
	c.set.actions[[2]string{a.Type, a.Name}] = compiled
	return nil
}

func (r *rule) fits(budget *int) bool {
	*budget--
	return *budget >= 0 && len(r.pattern) <= maxPattern && !slices.ContainsFunc(r.parts, func(part *rule) bool { return !part.fits(budget) })
}

// combine returns an unnamed policy that grants when r holds, or with opposite when it does not.
func (c *compiler) combine(r *rule, opposite bool) policy {
	n, need := len(r.parts), r.need
	if opposite {
		need = n - need + 1
	}
	p, siblings := policy{Strategy: "CONSENSUS"}, map[string]int{}
	for _, part := range r.parts {
		p.Children = append(p.Children, c.write(part, opposite, siblings))
	}
	switch need {
	case n:
		p.Strategy = "UNANIMOUS"
	case 1:
		p.Strategy = "AFFIRMATIVE"
	default:
		// Consensus needs more than half, so constants are added until that is need.
		for ; n/2+1 != need; n++ {
			grants := n/2+1 > need
			if grants {
				need++
			}
			constant := &rule{need: 1}
			if grants != opposite {
				constant.need = 0
			}
			p.Children = append(p.Children, c.write(constant, opposite, siblings))
		}
	}
	return p
}

// An occurrence is one of several policies that say the same. Keycloak counts a
// child that is listed twice once, and takes an aggregate that it meets twice for a cycle.
type occurrence struct {
	content string
	number  int
}

// write adds the policy for a rule, after its children, and returns its name.
func (c *compiler) write(r *rule, opposite bool, siblings map[string]int) string {
	p, name, met := policy{Strategy: "UNANIMOUS"}, label(r.policy), siblings
	switch {
	case len(r.parts) > 0:
		p, met = c.combine(r, opposite), c.aggregates
		name = strings.ToLower(p.Strategy)
	case r.claim == nil:
		p.Claim, p.Pattern, name = c.claim("constant", func([]manifests.Value) string { return "" }).name, nothing, "never"
		if (r.need == 0) != opposite {
			p.Pattern, name = anything, "always"
		}
	case opposite:
		p.Claim, p.Pattern, p.About = r.claim.name, "(?s)"+not(r.pattern), ascii("unless "+r.about, maxAbout)
	default:
		p.Claim, p.Pattern, p.About = r.claim.name, "(?s)"+r.pattern, ascii(r.about, maxAbout)
	}
	if opposite {
		name = "denied/" + name
	}
	content := fmt.Sprintf("%q %q", name, p)
	key := occurrence{content, met[content]}
	met[content]++
	if c.named[key] == "" {
		p.Name = fmt.Sprintf("%s %d", name, len(c.set.policies)+1)
		c.named[key], c.set.policies = p.Name, append(c.set.policies, p)
	}
	return c.named[key]
}

// label returns a manifest's name as it can stand in one of Keycloak's.
func label(name string) string {
	return strings.Map(func(r rune) rune {
		if isAlphanumeric(r) || strings.ContainsRune("_-.", r) {
			return r
		}
		return '_'
	}, ascii(name, maxLabel))
}

// ascii returns the start of a text, in characters that every database holds.
func ascii(text string, length int) string {
	text = strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, text)
	return text[:min(len(text), length)]
}
