// Package wire converts between the adapter contract's plain structs and the
// messages of the plugin protocol, and batches those messages on a stream.
package wire

import (
	"errors"
	"math"
	"net/netip"
	"time"

	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// each converts a list, and gives nil for an empty one.
func each[A, B any](items []A, convert func(A) B) []B {
	if len(items) == 0 {
		return nil
	}
	out := make([]B, len(items))
	for i := range items {
		out[i] = convert(items[i])
	}
	return out
}

func encodeTime(t time.Time) *pb.Time {
	return &pb.Time{Seconds: t.Unix(), Nanos: uint32(t.Nanosecond())} //nolint:gosec // below a billion
}

func decodeTime(t *pb.Time) time.Time { return time.Unix(t.GetSeconds(), int64(t.GetNanos())).UTC() }

func encodeValue(name string, value manifests.Value) *pb.Value {
	out := &pb.Value{Name: name}
	switch v := value.(type) {
	case manifests.String:
		out.Kind = &pb.Value_Text{Text: string(v)}
	case manifests.Int:
		out.Kind = &pb.Value_Int{Int: int64(v)}
	case manifests.Uint:
		out.Kind = &pb.Value_Uint{Uint: uint64(v)}
	case manifests.Double:
		out.Kind = &pb.Value_Double{Double: float64(v)}
	case manifests.Bool:
		out.Kind = &pb.Value_Bool{Bool: bool(v)}
	case manifests.Timestamp:
		out.Kind = &pb.Value_Timestamp{Timestamp: encodeTime(time.Time(v))}
	case manifests.Duration:
		out.Kind = &pb.Value_DurationNanos{DurationNanos: int64(v)}
	case manifests.IPAddress:
		out.Kind = &pb.Value_IpAddress{IpAddress: netip.Addr(v).AsSlice()}
	case manifests.List:
		items := each(v, func(item manifests.Value) *pb.Value { return encodeValue("", item) })
		out.Kind = &pb.Value_List{List: &pb.Values{Values: items}}
	case manifests.Map:
		members := make([]*pb.Value, 0, len(v))
		for key, member := range v {
			members = append(members, encodeValue(key, member))
		}
		out.Kind = &pb.Value_Map{Map: &pb.Values{Values: members}}
	}
	return out
}

func encodeAttributes(attributes manifests.Attributes) []*pb.Value {
	return each(attributes, func(a manifests.Attribute) *pb.Value { return encodeValue(a.Name, a.Value) })
}

func encodeEntity(e manifests.Entity) *pb.Entity {
	return &pb.Entity{Type: e.Type, Id: e.ID, Attributes: encodeAttributes(e.Attributes)}
}

// A decoder remembers that something could not be read. Its results are then void.
type decoder struct{ err error }

var errValue = errors.New("the plugin cannot read one of the values: build it with the hub's version of Writ")

func (d *decoder) value(v *pb.Value) manifests.Value {
	switch kind := v.GetKind().(type) {
	case *pb.Value_Text:
		return manifests.String(kind.Text)
	case *pb.Value_Int:
		return manifests.Int(kind.Int)
	case *pb.Value_Uint:
		return manifests.Uint(kind.Uint)
	case *pb.Value_Double:
		if !math.IsNaN(kind.Double) && !math.IsInf(kind.Double, 0) {
			return manifests.Double(kind.Double)
		}
	case *pb.Value_Bool:
		return manifests.Bool(kind.Bool)
	case *pb.Value_Timestamp:
		return manifests.Timestamp(decodeTime(kind.Timestamp))
	case *pb.Value_DurationNanos:
		return manifests.Duration(kind.DurationNanos)
	case *pb.Value_IpAddress:
		if addr, ok := netip.AddrFromSlice(kind.IpAddress); ok {
			return manifests.IPAddress(addr.Unmap())
		}
	case *pb.Value_List:
		list := make(manifests.List, len(kind.List.GetValues()))
		for i, item := range kind.List.GetValues() {
			list[i] = d.value(item)
		}
		return list
	case *pb.Value_Map:
		members := make(manifests.Map, len(kind.Map.GetValues()))
		for _, member := range kind.Map.GetValues() {
			members[member.GetName()] = d.value(member)
		}
		return members
	}
	d.err = errValue
	return nil
}

func (d *decoder) attributes(values []*pb.Value) manifests.Attributes {
	return each(values, func(v *pb.Value) manifests.Attribute {
		return manifests.Attribute{Name: v.GetName(), Value: d.value(v)}
	})
}

func (d *decoder) entity(e *pb.Entity) manifests.Entity {
	return manifests.Entity{Ref: envelope.Ref{Type: e.GetType(), ID: e.GetId()}, Attributes: d.attributes(e.GetAttributes())}
}
