package manifests

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"time"
)

// Value is a typed attribute value: a String, Int, Uint, Double, Bool,
// Timestamp, Duration, IPAddress, List or Map. Nil is absent. Values are shared
// between checks, and must never be changed.
type Value interface {
	// JSON returns the value as a request would give it. Numbers are json.Number.
	JSON() any
	sealed()
}

type (
	// String is valid UTF-8.
	String string
	// Int is exact.
	Int int64
	// Uint is exact.
	Uint uint64
	// Double is finite.
	Double float64
	// Bool is true or false.
	Bool bool
	// Timestamp is in UTC.
	Timestamp time.Time
	// Duration is in nanoseconds.
	Duration time.Duration
	// IPAddress is never an IPv4-mapped IPv6 address.
	IPAddress netip.Addr
	// List holds no nil.
	List []Value
	// Map holds no nil.
	Map map[string]Value
)

func (String) sealed()    {}
func (Int) sealed()       {}
func (Uint) sealed()      {}
func (Double) sealed()    {}
func (Bool) sealed()      {}
func (Timestamp) sealed() {}
func (Duration) sealed()  {}
func (IPAddress) sealed() {}
func (List) sealed()      {}
func (Map) sealed()       {}

// JSON returns a string.
func (v String) JSON() any { return string(v) }

// JSON returns a json.Number.
func (v Int) JSON() any { return json.Number(strconv.FormatInt(int64(v), 10)) }

// JSON returns a json.Number.
func (v Uint) JSON() any { return json.Number(strconv.FormatUint(uint64(v), 10)) }

// JSON returns a json.Number.
func (v Double) JSON() any { return json.Number(strconv.FormatFloat(float64(v), 'g', -1, 64)) }

// JSON returns a bool.
func (v Bool) JSON() any { return bool(v) }

// JSON returns an RFC 3339 string.
func (v Timestamp) JSON() any { return time.Time(v).Format(time.RFC3339Nano) }

// JSON returns a string such as "1h30m0s".
func (v Duration) JSON() any { return time.Duration(v).String() }

// JSON returns a string.
func (v IPAddress) JSON() any { return netip.Addr(v).String() }

// JSON returns a []any.
func (v List) JSON() any {
	list := make([]any, len(v))
	for i, item := range v {
		list[i] = item.JSON()
	}
	return list
}

// JSON returns a map[string]any.
func (v Map) JSON() any {
	m := make(map[string]any, len(v))
	for key, item := range v {
		m[key] = item.JSON()
	}
	return m
}

// StringList returns the strings as a List.
func StringList(items []string) List {
	list := make(List, len(items))
	for i, item := range items {
		list[i] = String(item)
	}
	return list
}

func sameValue(a, b Value) bool {
	switch a := a.(type) {
	case List:
		b, ok := b.(List)
		return ok && slices.EqualFunc(a, b, sameValue)
	case Map:
		b, ok := b.(Map)
		return ok && maps.EqualFunc(a, b, sameValue)
	case Timestamp:
		b, ok := b.(Timestamp)
		return ok && time.Time(a).Equal(time.Time(b))
	}
	return a == b
}

// Attribute is a named value that is present.
type Attribute struct {
	Name  string
	Value Value
}

// Attributes is a few attributes with different names, in no order. It is shared
// between checks, and must never be changed in place.
type Attributes []Attribute

// Get returns an attribute's value, or nil when it is absent.
func (as Attributes) Get(name string) Value {
	for i := range as {
		if as[i].Name == name {
			return as[i].Value
		}
	}
	return nil
}

// Text returns a String attribute, or "" when it is absent.
func (as Attributes) Text(name string) string {
	s, _ := as.Get(name).(String)
	return string(s)
}

// Strings returns the strings in a List attribute.
func (as Attributes) Strings(name string) []string {
	list, _ := as.Get(name).(List)
	var items []string
	for _, item := range list {
		if s, ok := item.(String); ok {
			items = append(items, string(s))
		}
	}
	return items
}

// With returns a copy in which name has the value. A nil value removes it.
func (as Attributes) With(name string, value Value) Attributes {
	out := make(Attributes, 0, len(as)+1)
	for _, a := range as {
		if a.Name != name {
			out = append(out, a)
		}
	}
	if value != nil {
		out = append(out, Attribute{Name: name, Value: value})
	}
	return out
}

// Equal reports whether both hold the same values.
func (as Attributes) Equal(other Attributes) bool {
	return len(as) == len(other) && !slices.ContainsFunc(as, func(a Attribute) bool {
		return !sameValue(a.Value, other.Get(a.Name))
	})
}

// JSON returns the attributes as a JSON object.
func (as Attributes) JSON() map[string]any {
	m := make(map[string]any, len(as))
	for _, a := range as {
		m[a.Name] = a.Value.JSON()
	}
	return m
}
