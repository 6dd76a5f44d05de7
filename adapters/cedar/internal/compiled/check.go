package compiled

import (
	"context"
	"fmt"

	"github.com/cedar-policy/cedar-go"
	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
)

// A check is one request to Cedar. It is also Cedar's entity store, and builds
// each entity when Cedar first asks for it.
type check struct {
	*state
	ctx     context.Context
	action  *action
	facts   *manifests.Facts
	request cedar.Request

	records  [onContext]types.Record
	built    [onContext]bool
	usersets []*userset
	links    int
	// limit is set once some relationships were left unread. Those count against the subject, unless assumeUnreadHolds is set.
	limit             error
	assumeUnreadHolds bool
	// policyErr is set if a policy errs, which none should.
	policyErr error
}

func (s *state) decide(ctx context.Context, a *action, q *adapters.Query) adapters.Answer {
	c := &check{state: s, ctx: ctx, action: a, facts: &q.Facts, request: cedar.Request{
		Principal: types.NewEntityUID(subjectType, types.String(q.Facts.Subject.ID)),
		Action:    types.NewEntityUID(actionType, types.String(a.Name)),
		Resource:  types.NewEntityUID(a.resourceType, types.String(q.Facts.Resource.ID)),
		Context:   a.inputs[onContext].record(&q.Facts),
	}}
	allow, reasons := c.authorize(&a.deciding, c.request)
	if allow && a.votes != nil {
		_, reasons = c.authorize(&a.votes, c.request)
	}
	if !allow && c.limit != nil {
		// The check has failed only if what was left unread could have allowed it.
		c.assumeUnreadHolds, c.usersets, c.links = true, nil, 0
		if could, _ := c.authorize(&a.deciding, c.request); could {
			return adapters.Failed(c.limit)
		}
	}
	if c.policyErr != nil {
		return adapters.Failed(c.policyErr)
	}

	answer := adapters.Answer{Allow: allow, Version: s.model.system.Version, Revision: s.revision}
	needs := a.Strategy.Needs(len(a.Allow))
	if allow && needs == len(a.Allow) {
		answer.Matched = make([]string, needs)
		for i, p := range a.Allow {
			answer.Matched[i] = p.Name
		}
		return answer
	}
	// Like the native evaluator, name only as many as it took, unless asked to explain.
	if allow && !q.Explain {
		reasons = reasons[:min(needs, len(reasons))]
	}
	for _, reason := range reasons {
		answer.Matched = append(answer.Matched, string(reason.PolicyID))
	}
	return answer
}

func (c *check) authorize(ps *policies, request cedar.Request) (bool, []cedar.DiagnosticReason) {
	decision, diagnostic := cedar.Authorize(ps, c, request)
	// Cedar skips a policy that errs, even a forbid.
	if len(diagnostic.Errors) > 0 {
		c.policyErr = fmt.Errorf("%w: a compiled policy gave an error: %s", adapters.PartialResult, diagnostic.Errors[0].Message)
	}
	return decision == cedar.Allow, diagnostic.Reasons
}

// Get implements types.EntityGetter.
func (c *check) Get(uid types.EntityUID) (types.Entity, bool) {
	var h holder
	switch uid.Type {
	case usersetType:
		parents, ok := c.userset(uid.ID)
		return types.Entity{UID: uid, Parents: parents}, ok
	case subjectType:
		h = onPrincipal
	case actionType:
		h = onAction
	default:
		h = onResource
	}
	if !c.built[h] {
		c.records[h], c.built[h] = c.action.inputs[h].record(c.facts), true
	}
	return types.Entity{UID: uid, Attributes: c.records[h]}, true
}
