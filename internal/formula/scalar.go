package formula

import (
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/writ/writ/manifests"
)

// Scalar returns a CEL string, number, bool, timestamp or duration, and nil for anything else.
func Scalar(v ref.Val) manifests.Value {
	switch v := v.(type) {
	case types.String:
		return manifests.String(v)
	case types.Bool:
		return manifests.Bool(v)
	case types.Int:
		return manifests.Int(v)
	case types.Uint:
		return manifests.Uint(v)
	case types.Double:
		return manifests.Double(v)
	case types.Timestamp:
		return manifests.Timestamp(v.Time)
	case types.Duration:
		return manifests.Duration(v.Duration)
	}
	return nil
}
