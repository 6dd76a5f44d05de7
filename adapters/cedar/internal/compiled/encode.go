package compiled

import (
	"math"
	"net/netip"
	"strconv"
	"time"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// A view is one way to show a value to Cedar. Its result is nil when there is none.
type view struct {
	// suffix tells two views of one attribute apart.
	suffix string
	encode func(manifests.Value) types.Value
}

// exactly encodes a value so that two values are equal in Cedar only if they are equal in CEL.
func exactly(v manifests.Value) types.Value {
	switch v := v.(type) {
	case manifests.String:
		return types.String(v)
	case manifests.Int:
		return types.Long(v)
	case manifests.Bool:
		return types.Boolean(v)
	case manifests.Uint:
		return types.Long(v ^ 1<<63) //nolint:gosec // it wraps so that the order is kept
	case manifests.Double:
		return ordered(float64(v))
	case manifests.Duration:
		return types.Long(v)
	case manifests.Timestamp:
		at := time.Time(v)
		return types.NewRecord(types.RecordMap{
			millisecondPart: types.NewDatetimeFromMillis(at.UnixMilli()),
			nanosecondPart:  types.Long(at.Nanosecond() % int(time.Millisecond)),
		})
	case manifests.IPAddress:
		return types.IPAddr(netip.PrefixFrom(netip.Addr(v), netip.Addr(v).BitLen()))
	case manifests.List:
		// A set would lose order and duplicates.
		items := make(types.RecordMap, len(v))
		for i, item := range v {
			items[types.String(strconv.Itoa(i))] = exactly(item)
		}
		return types.NewRecord(items)
	case manifests.Map:
		members := make(types.RecordMap, len(v))
		for key, member := range v {
			members[types.String(key)] = exactly(member)
		}
		return types.NewRecord(members)
	}
	return nil
}

// Cedar's datetime ends at milliseconds, so a timestamp is a record of one and the rest.
const (
	millisecondPart = "at"
	nanosecondPart  = "ns"
)

// notANumber is the one Long that ordered gives for no number.
const notANumber = math.MinInt64

// ordered maps doubles to Longs that compare as they do.
func ordered(f float64) types.Long {
	if math.IsNaN(f) {
		return notANumber
	}
	magnitude := types.Long(math.Float64bits(f) & math.MaxInt64)
	if f < 0 {
		return -magnitude
	}
	return magnitude
}

// asSet gives the items of a list or the keys of a map, which are what "in" looks at.
func asSet(v manifests.Value) types.Value {
	var items []types.Value
	switch v := v.(type) {
	case manifests.List:
		items = make([]types.Value, len(v))
		for i, item := range v {
			items[i] = exactly(item)
		}
	case manifests.Map:
		for key := range v {
			items = append(items, types.String(key))
		}
	default:
		return nil
	}
	return types.NewSet(items...)
}

// asRange reads the argument of in_cidr().
func asRange(v manifests.Value) types.Value {
	if prefix, ok := formula.ParseRange(v); ok {
		return types.IPAddr(prefix)
	}
	return nil
}
