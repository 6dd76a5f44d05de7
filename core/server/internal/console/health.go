package console

import (
	"net/http"
	"slices"

	"github.com/writ/writ/core"
)

type backendsView struct {
	core.Stats
	Backends []backendRow
	// Own is what the hub refused itself, or combined from several backends.
	Own    core.DecisionCounts
	Reload error
}

type backendRow struct {
	core.BackendHealth
	core.DecisionCounts
	// Used is false for a backend that no route gives a registered system.
	Used bool
}

func (c *Console) backends(v *visit) error {
	page := backendsView{Stats: c.Hub.Stats(), Reload: c.Hub.ReloadProblem()}
	page.Own = page.Decisions[""]
	health := c.Hub.BackendHealth()
	for _, use := range c.Hub.BackendUses("") {
		row := backendRow{BackendHealth: core.BackendHealth{Name: use.Name, Evaluator: use.Evaluator}, DecisionCounts: page.Decisions[use.Name]}
		if i := slices.IndexFunc(health, func(h core.BackendHealth) bool { return h.Name == use.Name }); i >= 0 {
			row.BackendHealth, row.Used = health[i], true
		}
		page.Backends = append(page.Backends, row)
	}
	return c.render(v, http.StatusOK, "backends", "Backends", page)
}

func (c *Console) shadows(v *visit) error {
	reports := c.Hub.Shadows()
	for _, report := range reports {
		slices.Reverse(report.Recent)
	}
	for _, h := range c.Hub.BackendHealth() {
		if h.Shadow && !slices.ContainsFunc(reports, func(r core.ShadowReport) bool { return r.Backend == h.Name }) {
			reports = append(reports, core.ShadowReport{Backend: h.Name})
		}
	}
	return c.render(v, http.StatusOK, "shadows", "Shadows", reports)
}
