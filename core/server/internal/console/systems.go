package console

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests"
)

const relationshipsPerPage = 25

type systemSummary struct {
	Name, Version                      string
	Revision                           uint64
	Types                              int
	Actions                            []*manifests.Action
	Subjects, Resources, Relationships int
	// Backends are those that the routes use.
	Backends []core.BackendUse
}

type systemView struct {
	systemSummary
	Policies []policyRow
	// Picture is nil for a system with no relations.
	Picture    *picture
	Stored     []manifests.Relationship
	Cursor     string
	Definition json.RawMessage
}

type policyRow struct {
	Name, Rule string
	Model      manifests.Model
}

func (c *Console) registered(name string) (core.System, error) {
	system, ok := c.Hub.System(name)
	if !ok {
		return system, refuse(http.StatusNotFound, "no system is registered as %.80q", name)
	}
	return system, nil
}

func (c *Console) summarize(system core.System) systemSummary {
	m := system.Manifest
	s := systemSummary{Name: m.Name, Version: m.Version, Revision: system.Revision, Types: len(m.Types), Actions: slices.Collect(m.Actions())}
	s.Subjects, s.Resources, s.Relationships = system.Data.Len()
	s.Backends = slices.DeleteFunc(c.Hub.BackendUses(m.Name), func(use core.BackendUse) bool { return !use.Decides && !use.Shadow })
	return s
}

func (c *Console) systems(v *visit) error {
	var all []systemSummary
	for _, system := range c.Hub.Systems() {
		all = append(all, c.summarize(system))
	}
	return c.render(v, http.StatusOK, "systems", "Systems", all)
}

func (c *Console) system(v *visit) error {
	system, err := c.registered(v.r.PathValue("system"))
	if err != nil {
		return err
	}
	stored, cursor, err := system.Data.Page(manifests.Selection{Kind: "relationships"}, v.field("cursor"), relationshipsPerPage)
	if err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	page := systemView{
		systemSummary: c.summarize(system), Picture: draw(system.Manifest), Stored: stored.Relationships, Cursor: cursor,
		Definition: system.Manifest.Definition(),
	}
	policies := map[string]policyRow{}
	for _, a := range page.Actions {
		for p := range a.Policies() {
			policies[p.Name] = policyRow{Name: p.Name, Model: p.Model, Rule: describe(p)}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(policies)) {
		page.Policies = append(page.Policies, policies[name])
	}
	return c.render(v, http.StatusOK, "system", page.Name, page)
}

// describe says when a policy is true.
func describe(p *manifests.Policy) string {
	var parts []string
	switch p.Model {
	case manifests.RBAC:
		for _, role := range p.Roles {
			parts = append(parts, "role "+role)
		}
		for _, group := range p.Groups {
			parts = append(parts, "group "+group)
		}
		return strings.Join(parts, " or ")
	case manifests.SBAC:
		return "scope " + strings.Join(p.Scopes, " and scope ")
	case manifests.ReBAC:
		return "relation " + p.Relation
	case manifests.DSAC:
		return fmt.Sprintf("%s ≥ %s, where %s", p.Clearance, p.Label, strings.Join(p.Levels, " < "))
	case manifests.PBAC:
		for _, child := range p.Policies {
			parts = append(parts, child.Name)
		}
		return fmt.Sprintf("%s, %d of: %s", p.Strategy, p.Strategy.Needs(len(parts)), strings.Join(parts, ", "))
	}
	return p.Condition.Source
}

// definition writes a relation, or a part of it, as a manifest does.
func definition(relation *manifests.Relation, r *manifests.Rewrite) string {
	var parts []string
	switch r.Operator {
	case manifests.Direct:
		for _, restriction := range relation.Direct {
			parts = append(parts, restriction.String())
		}
		return "[" + strings.Join(parts, ", ") + "]"
	case manifests.Computed:
		return r.Relation
	case manifests.From:
		return r.Relation + " from " + r.Through
	}
	for _, operand := range r.Operands {
		text := definition(relation, operand)
		if len(operand.Operands) > 0 {
			text = "(" + text + ")"
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, " "+string(r.Operator)+" ")
}
