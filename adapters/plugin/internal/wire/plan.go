package wire

import (
	"fmt"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
)

// The hub repeats a plugin's warnings in its log and its answers, so it bounds them.
const (
	maxWarnings     = 100
	maxWarningBytes = 2000
)

// EncodePlan converts the results of Compile.
func EncodePlan(plan adapters.Plan, err error) *pb.CompileReply {
	refused := mapSlice(plan.Refused, func(r adapters.Refusal) *pb.Refusal {
		return &pb.Refusal{Type: Text(r.Type), Action: Text(r.Action), Policy: Text(r.Policy), Capability: Text(r.Capability), Reason: Text(r.Reason)}
	})
	return &pb.CompileReply{Error: EncodeError(err), Text: Text(plan.Text), Refused: refused, Warnings: Texts(plan.Warnings)}
}

// DecodePlan reads the results of Compile.
func DecodePlan(reply *pb.CompileReply) (adapters.Plan, error) {
	refused := mapSlice(reply.GetRefused(), func(r *pb.Refusal) adapters.Refusal {
		return adapters.Refusal{Type: r.GetType(), Action: r.GetAction(), Policy: r.GetPolicy(), Capability: r.GetCapability(), Reason: r.GetReason()}
	})
	plan := adapters.Plan{Text: reply.GetText(), Refused: refused, Warnings: boundWarnings(reply.GetWarnings())}
	return plan, DecodeError(reply.GetError())
}

// boundWarnings keeps the first warnings, and adds one that counts the rest.
func boundWarnings(warnings []string) []string {
	kept := mapSlice(warnings[:min(len(warnings), maxWarnings)], truncateWarning)
	if omitted := len(warnings) - len(kept); omitted > 0 {
		kept = append(kept, fmt.Sprintf("%d more warnings are not shown; fix those above to see them", omitted))
	}
	return kept
}

func truncateWarning(warning string) string {
	if len(warning) <= maxWarningBytes {
		return warning
	}
	// The cut may fall inside a character, whose first bytes are then dropped.
	return strings.ToValidUTF8(warning[:maxWarningBytes], "") + "..."
}
