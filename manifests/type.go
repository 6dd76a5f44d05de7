package manifests

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/writ/writ/envelope"
)

// Type is the type of an attribute as a manifest writes it, such as "int" or
// "list<string>".
type Type string

// The types without elements.
const (
	TypeString    Type = "string"
	TypeInt       Type = "int"
	TypeUint      Type = "uint"
	TypeDouble    Type = "double"
	TypeBool      Type = "bool"
	TypeTimestamp Type = "timestamp"
	TypeDuration  Type = "duration"
	TypeIPAddress Type = "ipaddress"
	TypeAny       Type = "any"

	stringList Type = "list<string>"
)

var scalarTypes = []Type{TypeString, TypeInt, TypeUint, TypeDouble, TypeBool, TypeTimestamp, TypeDuration, TypeIPAddress, TypeAny}

// List returns T if the type is list<T>.
func (t Type) List() (Type, bool) { return t.element("list<") }

// Map returns T if the type is map<T>. A map's keys are strings.
func (t Type) Map() (Type, bool) { return t.element("map<") }

func (t Type) element(prefix string) (Type, bool) {
	if !strings.HasPrefix(string(t), prefix) || !strings.HasSuffix(string(t), ">") {
		return "", false
	}
	return t[len(prefix) : len(t)-1], true
}

// innermost returns the type that is left once lists and maps are unwrapped.
func (t Type) innermost() Type {
	if element, ok := t.List(); ok {
		return element.innermost()
	}
	if element, ok := t.Map(); ok {
		return element.innermost()
	}
	return t
}

// Convert gives a JSON value the type, exactly or not at all. Null converts to
// nil, which is absent. The error is worded to follow a field's name.
func (t Type) Convert(v any) (Value, error) { return t.convert(v, 0) }

func (t Type) convert(v any, depth int) (Value, error) {
	if depth > envelope.MaxNesting {
		return nil, errTooDeep
	}
	v, err := plainJSON(v)
	if err != nil || v == nil {
		return nil, err
	}
	switch v := v.(type) {
	case string:
		return t.fromString(v)
	case json.Number:
		return t.fromNumber(string(v))
	case bool:
		if t == TypeBool || t == TypeAny {
			return Bool(v), nil
		}
		return nil, t.mismatch("a boolean")
	case []any:
		return t.fromList(v, depth)
	default:
		return t.fromObject(v.(map[string]any), depth)
	}
}

// PlainJSON returns a copy of a property that holds only what decoding JSON
// gives: nil, bool, string, json.Number, []any and map[string]any. The error
// is worded to follow a field's name.
func PlainJSON(v any) (any, error) { return deepJSON(v, 0) }

func deepJSON(v any, depth int) (_ any, err error) {
	if depth > envelope.MaxNesting {
		return nil, errTooDeep
	}
	if v, err = plainJSON(v); err != nil {
		return nil, err
	}
	switch v := v.(type) {
	case string:
		_, err = TypeString.fromString(v)
	case json.Number:
		if !json.Valid([]byte(v)) || strings.Trim(string(v), numberCharacters) != "" {
			err = errors.New("is not a number that can be passed on exactly")
		}
	case []any:
		list := make([]any, len(v))
		for i := 0; i < len(v) && err == nil; i++ {
			list[i], err = deepJSON(v[i], depth+1)
		}
		return list, err
	case map[string]any:
		m := make(map[string]any, len(v))
		for key, member := range v {
			if m[key], err = deepJSON(member, depth+1); err != nil || !utf8.ValidString(key) {
				return nil, cmp.Or(err, errInvalidKey)
			}
		}
		return m, nil
	}
	return v, err
}

const numberCharacters = "0123456789+-.eE"

var (
	errTooDeep    = fmt.Errorf("nests deeper than %d levels", envelope.MaxNesting)
	errInvalidKey = errors.New("has a key that is not valid UTF-8")
)

// plainJSON turns the other Go values that an embedding program may pass into
// those that decoding JSON gives.
func plainJSON(v any) (any, error) {
	switch v := v.(type) {
	case nil, string, bool, json.Number, []any, map[string]any:
		return v, nil
	case Value:
		return v.JSON(), nil
	case int:
		return json.Number(strconv.Itoa(v)), nil
	case int64:
		return json.Number(strconv.FormatInt(v, 10)), nil
	case float64:
		// Beyond 2^53 a float64 may already be a rounded integer. It still is a
		// double, so mark it in a way that only the integer types refuse.
		if math.Abs(v) >= 1<<53 {
			return json.Number(strconv.FormatFloat(v, 'x', -1, 64)), nil
		}
		return json.Number(strconv.FormatFloat(v, 'g', -1, 64)), nil
	case time.Duration:
		return v.String(), nil
	case []string:
		if v == nil {
			return []any{}, nil
		}
		list := make([]any, len(v))
		for i, s := range v {
			list[i] = s
		}
		return list, nil
	}
	data, err := envelope.Marshal(v)
	if err != nil {
		return nil, fmt.Errorf("is a %T, which cannot be read as JSON", v)
	}
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.UseNumber()
	var plain any
	err = dec.Decode(&plain)
	return plain, err
}

func (t Type) mismatch(got string) error { return fmt.Errorf("must be of type %s, but is %s", t, got) }

func (t Type) fromString(s string) (Value, error) {
	switch t {
	case TypeString, TypeAny:
		if !utf8.ValidString(s) {
			return nil, errors.New("is not valid UTF-8")
		}
		return String(s), nil
	case TypeTimestamp:
		at, err := ParseTime(s)
		if err != nil {
			return nil, err
		}
		return Timestamp(at), nil
	case TypeDuration:
		d, err := time.ParseDuration(s)
		if err != nil {
			return nil, errors.New("must be a duration such as 90s or 1h30m")
		}
		return Duration(d), nil
	case TypeIPAddress:
		addr, err := netip.ParseAddr(s)
		if err != nil || addr.Zone() != "" {
			return nil, errors.New("must be an IP address")
		}
		return IPAddress(addr.Unmap()), nil
	default:
		return nil, t.mismatch("a string")
	}
}

// ParseTime reads an RFC 3339 time, with or without seconds, and returns it in
// UTC. The error is worded to follow a field's name.
func ParseTime(s string) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04Z07:00"} {
		if at, err := time.Parse(layout, s); err == nil && at.UTC().Year() >= 1 && at.UTC().Year() <= 9999 {
			return at.UTC(), nil
		}
	}
	return time.Time{}, errors.New("must be a time with its zone, such as 2026-03-02T21:00:00Z")
}

func (t Type) fromNumber(text string) (Value, error) {
	switch t {
	case TypeInt:
		if i, err := strconv.ParseInt(text, 10, 64); err == nil {
			return Int(i), nil
		}
		if whole := wholeNumber(text); whole != nil && whole.IsInt64() {
			return Int(whole.Int64()), nil
		}
		return nil, t.mismatch("not a whole number that fits 64 bits exactly")
	case TypeUint:
		if whole := wholeNumber(text); whole != nil && whole.IsUint64() {
			return Uint(whole.Uint64()), nil
		}
		return nil, t.mismatch("not a whole number from 0 that fits 64 bits exactly")
	case TypeDouble, TypeAny:
		if i, err := strconv.ParseInt(text, 10, 64); err == nil && t == TypeAny && (i > 1<<53 || i < -1<<53) {
			return Int(i), nil
		}
		if u, err := strconv.ParseUint(text, 10, 64); err == nil && t == TypeAny && u > math.MaxInt64 {
			return nil, errors.New("is too large an integer for the type any: declare it as uint")
		}
		f, err := strconv.ParseFloat(text, 64)
		if err != nil || math.IsNaN(f) || math.IsInf(f, 0) {
			return nil, t.mismatch("not a finite number")
		}
		return Double(f), nil
	default:
		return nil, t.mismatch("a number")
	}
}

// wholeNumber reads spellings such as 12.0 and 1e3, and returns nil for a fraction.
func wholeNumber(text string) *big.Int {
	const longest, longestExponent = 64, len("+99")
	_, exponent, _ := strings.Cut(strings.ToLower(text), "e")
	if len(text) > longest || len(exponent) > longestExponent || strings.Trim(text, numberCharacters) != "" {
		return nil
	}
	if r, ok := new(big.Rat).SetString(text); ok && r.IsInt() {
		return r.Num()
	}
	return nil
}

func (t Type) fromList(items []any, depth int) (Value, error) {
	element, ok := t.List()
	if t == TypeAny {
		element = TypeAny
	} else if !ok {
		return nil, t.mismatch("a list")
	}
	list := make(List, len(items))
	for i, item := range items {
		var err error
		if list[i], err = element.convert(item, depth+1); err != nil {
			return nil, fmt.Errorf("item %d %w", i, err)
		}
		if list[i] == nil {
			return nil, fmt.Errorf("item %d %w", i, element.mismatch("null"))
		}
	}
	return slices.Clip(list), nil
}

func (t Type) fromObject(members map[string]any, depth int) (Value, error) {
	element, ok := t.Map()
	if t == TypeAny {
		element = TypeAny
	} else if !ok {
		return nil, t.mismatch("an object")
	}
	m := make(Map, len(members))
	var first firstError
	for key, member := range members {
		value, err := element.convert(member, depth+1)
		switch {
		case !utf8.ValidString(key):
			return nil, errInvalidKey
		case err != nil:
			first.keep(key, err)
		case value != nil:
			m[key] = value
		}
	}
	if first.err != nil {
		return nil, fmt.Errorf("key %.80q %w", first.key, first.err)
	}
	return m, nil
}

// firstError keeps the error of the lowest key, so that map order never shows.
type firstError struct {
	key string
	err error
}

func (f *firstError) keep(key string, err error) {
	if f.err == nil || key < f.key {
		f.key, f.err = key, err
	}
}
