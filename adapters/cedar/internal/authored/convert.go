package authored

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/schema/resolved"

	"github.com/writ/writ/manifests"
)

// A converter turns JSON into Cedar values, and fails if it cannot do so exactly.
// Its errors are worded to follow a field's name directly.
type converter struct {
	*store
	// trusted accepts the __entity and __extn escapes anywhere. A caller's JSON becomes an
	// entity or an extension value only where the schema says that it is one.
	trusted bool
}

// convert converts v to the type, or infers a type if none is given. Null gives nil.
func (c converter) convert(v any, typ resolved.IsType) (types.Value, error) {
	if v == nil {
		return nil, nil
	}
	if typ == nil {
		if members, ok := v.(map[string]any); ok && c.trusted && len(members) == 1 && members["__entity"] != nil {
			return storedReference(v)
		}
		typ = c.guess(v)
	}
	switch typ := typ.(type) {
	case resolved.StringType:
		text, ok := v.(string)
		return types.String(text), need(ok, "a string")
	case resolved.BoolType:
		b, ok := v.(bool)
		return types.Boolean(b), need(ok, "true or false")
	case resolved.LongType:
		converted, _ := manifests.TypeInt.Convert(v)
		n, ok := converted.(manifests.Int)
		return types.Long(n), need(ok, "a whole number that fits 64 bits, since Cedar has no other unless the schema says decimal")
	case resolved.SetType:
		return c.set(v, typ.Element)
	case resolved.RecordType:
		members, ok := v.(map[string]any)
		if !ok {
			return nil, need(false, "an object")
		}
		return c.record(members, typ, nil)
	case resolved.EntityType:
		uid, err := reference(v)
		if wanted := types.EntityType(typ); err == nil && uid.Type != wanted {
			uid.Type, err = wanted, need(!c.trusted && c.entityType(string(uid.Type)) == wanted, "an entity of type "+string(wanted))
		}
		if err == nil {
			err = c.checkEnum(uid)
		}
		return uid, err
	case resolved.ExtensionType:
		return extension(v, typ)
	}
	return nil, errors.New(" has a type that cannot be given in JSON")
}

// checkEnum refuses an id that an enumerated type lacks, since it would differ from every id in a forbid.
func (s *store) checkEnum(uid types.EntityUID) error {
	if enum, ok := s.schema.Enums[uid.Type]; ok && !slices.Contains(enum.Values, uid) {
		return fmt.Errorf(" must have one of the ids that the schema lists for %s", uid.Type)
	}
	return nil
}

func need(ok bool, what string) error {
	if ok {
		return nil
	}
	return errors.New(" must be " + what)
}

func (c converter) guess(v any) resolved.IsType {
	switch v := v.(type) {
	case string:
		return resolved.StringType{}
	case bool:
		return resolved.BoolType{}
	case []any:
		return resolved.SetType{}
	case map[string]any:
		if call, ok := v["__extn"].(map[string]any); ok && c.trusted && len(v) == 1 {
			function, _ := call["fn"].(string)
			if function == "ip" {
				function = "ipaddr"
			}
			return resolved.ExtensionType(function)
		}
		return resolved.RecordType{}
	}
	return resolved.LongType{}
}

func (c converter) set(v any, element resolved.IsType) (types.Value, error) {
	list, ok := v.([]any)
	if !ok {
		return nil, need(false, "a list")
	}
	items := make([]types.Value, len(list))
	for i, item := range list {
		var err error
		if items[i], err = c.convert(item, element); err == nil {
			err = need(items[i] != nil, "a value: a Cedar set cannot hold null")
		}
		if err != nil {
			return nil, fmt.Errorf("[%d]%w", i, err)
		}
	}
	return types.NewSet(items...), nil
}

// record is members with the attributes that the type requires.
func (c converter) record(given map[string]any, typ resolved.RecordType, wanted func(types.String) bool) (types.Record, error) {
	members, err := c.members(given, typ, wanted)
	if err != nil {
		return types.Record{}, err
	}
	var missing *types.String
	for name, attribute := range typ {
		if !attribute.Optional && members[name] == nil && (missing == nil || name < *missing) {
			missing = new(name)
		}
	}
	if missing != nil {
		return types.Record{}, fmt.Errorf(".%.80s is missing, and the schema requires it", *missing)
	}
	return types.NewRecord(members), nil
}

// members converts the members that the type declares. It also converts the other
// members: all of them, or only some if wanted is set.
func (c converter) members(given map[string]any, typ resolved.RecordType, wanted func(types.String) bool) (members types.RecordMap, first error) {
	var firstKey string
	for key, member := range given {
		name := types.String(key)
		attribute, declared := typ[name]
		if !declared && wanted != nil && !wanted(name) {
			continue
		}
		v, err := c.convert(member, attribute.Type)
		if !declared && isEscape(key) {
			err = c.misplacedEscape()
		}
		switch {
		case err != nil && (first == nil || key < firstKey): // so that map order never shows
			first, firstKey = fmt.Errorf(".%.80s%w", key, err), key
		case err == nil && v != nil:
			if members == nil {
				members = make(types.RecordMap, len(given))
			}
			members[name] = v
		}
	}
	return members, first
}

func isEscape(key string) bool { return key == "__entity" || key == "__extn" || key == "__expr" }

// misplacedEscape is the error for an escape among the members of a record. Read as a record, it
// would equal no entity and no extension value, and so would bypass a forbid.
func (c converter) misplacedEscape() error {
	if c.trusted {
		return errors.New(` is not an escape that fits here: write {"__entity": {"type": ..., "id": ...}} or {"__extn": {"fn": ..., "arg": ...}}, with no other key`)
	}
	return errors.New(" is one of Cedar's escapes, which a request can use only where a schema gives an entity or extension type: declare the field so")
}

// unwrap returns what an escape such as {"__entity": ...} holds, or else v's own members.
func unwrap(v any, escape string) map[string]any {
	members, _ := v.(map[string]any)
	if inner, ok := members[escape].(map[string]any); ok && len(members) == 1 {
		return inner
	}
	return members
}

func reference(v any) (types.EntityUID, error) {
	members := unwrap(v, "__entity")
	typ, hasType := members["type"].(string)
	id, hasID := members["id"].(string)
	return types.NewEntityUID(types.EntityType(typ), types.String(id)),
		need(hasType && hasID && len(members) == 2, `an entity, such as {"type": "User", "id": "ann"}`)
}

func extension(v any, typ resolved.ExtensionType) (types.Value, error) {
	text, _ := v.(string)
	if call := unwrap(v, "__extn"); len(call) == 2 && call["fn"] == strings.TrimSuffix(string(typ), "addr") {
		text, _ = call["arg"].(string)
	}
	switch typ {
	case "ipaddr":
		ip, err := types.ParseIPAddr(text)
		return ip, need(err == nil, "an IP address or range")
	case "decimal":
		if number, ok := v.(json.Number); ok {
			text = decimalText(number)
		}
		d, err := types.ParseDecimal(text)
		return d, need(err == nil, `a decimal with at most four places, such as "1.25"`)
	case "datetime":
		if at, err := types.ParseDatetime(text); err == nil {
			return at, nil
		}
		at, err := manifests.ParseTime(text)
		return types.NewDatetime(at), need(err == nil && at.Nanosecond()%int(time.Millisecond) == 0, "a time in whole milliseconds, such as 2026-03-02T21:00:00Z")
	case "duration":
		if d, err := types.ParseDuration(text); err == nil {
			return d, nil
		}
		d, err := time.ParseDuration(text)
		return types.NewDuration(d), need(err == nil && d%time.Millisecond == 0, "a duration in whole milliseconds, such as 1h30m")
	}
	return nil, need(false, "an ip, a decimal, a datetime or a duration")
}

// decimalText returns "" for a number that four places cannot hold.
func decimalText(number json.Number) string {
	const places, longest, longestExponent = 4, 64, len("+99")
	if _, exponent, _ := strings.Cut(strings.ToLower(string(number)), "e"); len(number) > longest || len(exponent) > longestExponent {
		return ""
	}
	if r, ok := new(big.Rat).SetString(string(number)); ok {
		if needed, exact := r.FloatPrec(); exact && needed <= places {
			return r.FloatString(places)
		}
	}
	return ""
}
