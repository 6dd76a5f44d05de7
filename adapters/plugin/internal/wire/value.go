package wire

import (
	"math"
	"net/netip"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// The fields of Value.
const (
	valueName protowire.Number = iota + 1
	valueText
	valueInt
	valueUint
	valueDouble
	valueBool
	valueTimestamp
	valueDuration
	valueIPAddress
	valueList
	valueMap
)

// The fields of Values, Time, Entity and Binding.
const (
	valuesItem                             = 1
	timeSeconds, timeNanos                 = 1, 2
	entityType, entityID, entityAttributes = 1, 2, 3
	bindingName, bindingValues             = 1, 2
)

func (e *encoder) time(field protowire.Number, t time.Time) {
	start := e.open(field)
	e.varint(timeSeconds, protowire.EncodeZigZag(t.Unix()))
	e.varint(timeNanos, uint64(t.Nanosecond())) //nolint:gosec // never negative
	e.close(start)
}

func (d *decoder) time(message string) time.Time {
	var seconds, nanos int64
	var f field
	for d.next(&message, &f) {
		switch f.number {
		case timeSeconds:
			seconds = protowire.DecodeZigZag(f.value)
		case timeNanos:
			nanos = int64(f.value & math.MaxUint32)
		}
	}
	return time.Unix(seconds, nanos).UTC()
}

func (e *encoder) value(field protowire.Number, name string, value manifests.Value) {
	start := e.open(field)
	e.text(valueName, name)
	switch v := value.(type) {
	case manifests.String:
		e.textAlways(valueText, string(v))
	case manifests.Int:
		e.varint(valueInt, protowire.EncodeZigZag(int64(v)))
	case manifests.Uint:
		e.varint(valueUint, uint64(v))
	case manifests.Double:
		e.buf = protowire.AppendFixed64(protowire.AppendTag(e.buf, valueDouble, protowire.Fixed64Type), math.Float64bits(float64(v)))
	case manifests.Bool:
		e.varint(valueBool, protowire.EncodeBool(bool(v)))
	case manifests.Timestamp:
		e.time(valueTimestamp, time.Time(v))
	case manifests.Duration:
		e.varint(valueDuration, protowire.EncodeZigZag(int64(v)))
	case manifests.IPAddress:
		e.bytes(valueIPAddress, netip.Addr(v).AsSlice())
	case manifests.List:
		list := e.open(valueList)
		for _, item := range v {
			e.value(valuesItem, "", item)
		}
		e.close(list)
	case manifests.Map:
		members := e.open(valueMap)
		for key, member := range v {
			e.value(valuesItem, key, member)
		}
		e.close(members)
	}
	e.close(start)
}

func (d *decoder) value(message string, depth int) (a manifests.Attribute) {
	var f field
	for depth <= envelope.MaxNesting && d.next(&message, &f) {
		switch f.number {
		case valueName:
			a.Name = d.text(&f)
		case valueText:
			a.Value = manifests.String(d.text(&f))
		case valueInt:
			a.Value = manifests.Int(protowire.DecodeZigZag(f.value))
		case valueUint:
			a.Value = manifests.Uint(f.value)
		case valueDouble:
			if v := math.Float64frombits(f.value); !math.IsNaN(v) && !math.IsInf(v, 0) {
				a.Value = manifests.Double(v)
			}
		case valueBool:
			a.Value = manifests.Bool(f.value != 0)
		case valueTimestamp:
			a.Value = manifests.Timestamp(d.time(f.body))
		case valueDuration:
			a.Value = manifests.Duration(protowire.DecodeZigZag(f.value))
		case valueIPAddress:
			if addr, ok := netip.AddrFromSlice([]byte(f.body)); ok {
				a.Value = manifests.IPAddress(addr.Unmap())
			}
		case valueList:
			a.Value = d.list(f.body, depth+1)
		case valueMap:
			a.Value = d.members(f.body, depth+1)
		}
	}
	if a.Value == nil {
		d.err = errUnreadable
	}
	return a
}

func (d *decoder) list(message string, depth int) manifests.List {
	list := preallocate[manifests.Value](d, message, valuesItem)
	if list == nil {
		return manifests.List{}
	}
	var f field
	for d.next(&message, &f) {
		if f.number == valuesItem {
			list = append(list, d.value(f.body, depth).Value)
		}
	}
	return list
}

func (d *decoder) members(message string, depth int) manifests.Map {
	members := manifests.Map{}
	var f field
	for d.next(&message, &f) {
		if f.number == valuesItem {
			member := d.value(f.body, depth)
			members[member.Name] = member.Value
		}
	}
	return members
}

func (e *encoder) attributes(field protowire.Number, attributes manifests.Attributes) {
	for _, a := range attributes {
		e.value(field, a.Name, a.Value)
	}
}

func (e *encoder) entity(field protowire.Number, entity *manifests.Entity) {
	start := e.open(field)
	e.text(entityType, entity.Type)
	e.text(entityID, entity.ID)
	e.attributes(entityAttributes, entity.Attributes)
	e.close(start)
}

func (d *decoder) entity(message string) manifests.Entity {
	entity := manifests.Entity{Attributes: preallocate[manifests.Attribute](d, message, entityAttributes)}
	var f field
	for d.next(&message, &f) {
		switch f.number {
		case entityType:
			entity.Type = d.text(&f)
		case entityID:
			entity.ID = d.text(&f)
		case entityAttributes:
			entity.Attributes = append(entity.Attributes, d.value(f.body, 0))
		}
	}
	return entity
}

func (e *encoder) binding(field protowire.Number, name string, values manifests.Attributes) {
	start := e.open(field)
	e.text(bindingName, name)
	e.attributes(bindingValues, values)
	e.close(start)
}

func (d *decoder) binding(message string) (b manifests.Binding) {
	var f field
	for d.next(&message, &f) {
		switch f.number {
		case bindingName:
			b.Name = d.text(&f)
		case bindingValues:
			b.Context = append(b.Context, d.value(f.body, 0))
		}
	}
	return b
}
