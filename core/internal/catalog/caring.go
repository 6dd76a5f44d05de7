package catalog

import (
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/strlist"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// ExportCapability is the CARING capability that the restriction ExportBlocked denies.
const ExportCapability = "Export"

// conventional describes the actions that a manifest does not map, by name.
var conventional = map[string]envelope.Descriptor{
	"read":   {Capabilities: []string{"View"}, Planes: []string{"Data"}},
	"view":   {Capabilities: []string{"View"}, Planes: []string{"Data"}},
	"list":   {Capabilities: []string{"ViewCollection"}, Planes: []string{"Data"}},
	"create": {Capabilities: []string{"Create"}, Planes: []string{"Data"}},
	"export": {Capabilities: []string{ExportCapability}, Planes: []string{"Data", "Audit"}, ExposureModes: []string{"Exportable"}},
}

// A CaringPlan is the part of a descriptor that depends only on the action.
type CaringPlan struct {
	envelope.Descriptor
	// Findings are about the manifest's CARING values, or about their absence.
	Findings []envelope.Finding
}

// Unmapped is the plan of an action that neither the manifest nor its name describes.
var Unmapped = CaringPlan{
	Descriptor: envelope.DefaultDescriptor(),
	Findings: []envelope.Finding{{
		Code: "WRIT-CARING-UNMAPPED-ACTION", Severity: envelope.Info, Message: "the manifest gives this action no capabilities",
	}},
}

func planCaring(a *manifests.Action) CaringPlan {
	plan := Unmapped
	if usual, ok := conventional[strings.ToLower(a.Name)]; ok {
		plan.Capabilities, plan.Planes, plan.ExposureModes, plan.Findings = usual.Capabilities, usual.Planes, usual.ExposureModes, nil
	}
	if given := a.Caring; given != nil {
		if len(given.Capabilities) > 0 {
			plan.Capabilities, plan.ExposureModes, plan.Findings = given.Capabilities, nil, nil
		}
		plan.Planes, plan.ExposureModes = strlist.Or(given.Planes, plan.Planes), strlist.Or(given.ExposureModes, plan.ExposureModes)
		plan.Conditions, plan.Restrictions = given.Conditions, given.Restrictions
		plan.Findings = slices.Concat(plan.Findings, given.Review())
	}
	return plan
}
