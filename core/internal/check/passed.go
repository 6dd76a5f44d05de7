package check

import (
	"errors"
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/strlist"
	"github.com/writ/writ/manifests"
)

// passed is the request as an engine with its own policies sees it. A declared
// attribute has its resolved value or none, so that a property can get round
// neither stored_only nor the token.
func (c *call) passed(facts *manifests.Facts) (*adapters.Passed, error) {
	var errs []error
	r, system := &c.request, c.snap.System
	merge := func(field string, properties map[string]any, declared map[string]manifests.Type, resolved manifests.Attributes) map[string]any {
		all := resolved.JSON()
		for name, value := range properties {
			if _, isDeclared := declared[name]; isDeclared {
				continue
			}
			if plain, err := manifests.PlainJSON(value); err != nil {
				errs = append(errs, fmt.Errorf("%w: %s.%.80s %w", adapters.RequestIncomplete, field, name, err))
			} else if plain != nil {
				all[name] = plain
			}
		}
		return all
	}
	passed := &adapters.Passed{
		Subject:      merge("subject.properties", r.Subject.Properties, system.SubjectType(r.Subject.Type).Attributes, facts.Subject.Attributes),
		Action:       merge("action.properties", r.Action.Properties, c.action.Attributes, facts.ActionAttributes),
		Resource:     merge("resource.properties", r.Resource.Properties, system.Types[r.Resource.Type].Attributes, facts.Resource.Attributes),
		Context:      merge("context", r.Context, system.Context, facts.Context),
		Token:        r.Subject.Token,
		TokenSubject: c.tokenSubject(),
		Caring:       c.descriptor,
		Withdrawn:    c.withdrawn,
	}
	if c.logged != nil {
		// An engine may treat a subject with a token differently, without reading the token.
		passed.Token = "(not logged)"
	}
	// A request's descriptor lifts nothing that the manifest imposes.
	passed.Caring.Restrictions, passed.Caring.Conditions = c.allRestrictions(), strlist.Union(c.descriptor.Conditions, c.plan.Caring.Conditions)
	return passed, errors.Join(errs...)
}

// withdraw records names that must not count, for an engine that may hold them itself.
func (c *call) withdraw(attribute string, names []string) {
	if len(names) == 0 {
		return
	}
	if c.withdrawn == nil {
		c.withdrawn = map[string][]string{}
	}
	c.withdrawn[attribute] = append(c.withdrawn[attribute], names...)
}
