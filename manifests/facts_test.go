package manifests_test

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func TestAValueIsConvertedExactlyOrNotAtAll(t *testing.T) {
	type role string
	for _, c := range []struct {
		typ   manifests.Type
		given any
		want  string // JSON, or "" for an error
	}{
		{"int", json.Number("9223372036854775807"), "9223372036854775807"},
		{"int", json.Number("9223372036854775808"), ""},
		{"int", json.Number("9007199254740993.0"), "9007199254740993"},
		{"int", json.Number("1e3"), "1000"},
		{"int", json.Number("1.5"), ""},
		{"int", json.Number("1e999999999"), ""},
		{"int", "1", ""},
		{"int", uint8(7), "7"},
		{"int", 3.0, "3"},
		{"int", float64(1 << 60), ""},
		{"uint", -1, ""},
		{"double", float64(1 << 60), "1.152921504606847e+18"},
		{"double", math.NaN(), ""},
		{"double", json.Number("1e999"), ""},
		{"bool", "true", ""},
		{"string", 1, ""},
		{"string", "\xff", ""},
		{"timestamp", "2025-06-27T18:03-07:00", `"2025-06-28T01:03:00Z"`},
		{"timestamp", "2025-06-27", ""},
		{"timestamp", time.Unix(0, 1), `"1970-01-01T00:00:00.000000001Z"`},
		{"duration", 90 * time.Second, `"1m30s"`},
		{"ipaddress", "::ffff:10.0.0.1", `"10.0.0.1"`},
		{"list<string>", []role{"a"}, `["a"]`},
		{"list<string>", []role{"\xff"}, ""},
		{"list<string>", "a", ""},
		{"list<string>", []any{nil}, ""},
		{"map<int>", map[string]any{"a": 1, "b": nil}, `{"a":1}`},
		{"map<int>", map[string]string{"a": "1"}, ""},
	} {
		var got []byte
		value, err := c.typ.Convert(c.given)
		if err == nil {
			got, _ = json.Marshal(value.JSON())
		}
		if string(got) != c.want {
			t.Errorf("%#v as %s: got %s, %v; want %q", c.given, c.typ, got, err, c.want)
		}
	}
}

func TestPropertiesOverrideStoredAttributesUnlessStoredOnly(t *testing.T) {
	system := parse(t, `{version: 1, system: s, types: {doc: {actions: [read]}},
subjects: {user: {attributes: {a: int, b: int, c: int, d: int}, stored_only: [c, d, roles]}},
data: {subjects: [{type: user, id: ann, roles: [staff], attributes: {a: 1, b: 1, c: 1}}]}}`)
	r := envelope.Request{
		Subject: envelope.Subject{Type: "user", ID: "ann", Properties: map[string]any{"a": 2, "b": nil, "c": 2, "d": 2, "e": 2, "id": "bo", "roles": []string{"admin"}}},
		Action:  envelope.Action{Name: "read"}, Resource: envelope.Resource{Type: "doc", ID: "1"},
	}
	facts, err := system.Resolve(&r, system.Data, time.Time{})
	if got := fmt.Sprint(facts.Subject.ID, facts.Subject.Attributes.JSON(), err); got != "annmap[a:2 b:1 c:1 roles:[staff]] <nil>" {
		t.Errorf("got %s, want ann with a:2 b:1 c:1 and the role staff", got)
	}
	r.Subject.Properties = map[string]any{"b": "two"}
	if _, err := system.Resolve(&r, system.Data, time.Time{}); err == nil || !strings.HasPrefix(err.Error(), "subject.properties.b must be of type int") {
		t.Errorf("got %v, want a type error for subject.properties.b", err)
	}
}

func TestAConditionIsUnknownOnlyWhenItsValueDependsOnWhatIsAbsent(t *testing.T) {
	for source, want := range map[string]manifests.Truth{
		"resource.n > 1":                        manifests.Unknown,
		"!(resource.n > 1)":                     manifests.Unknown,
		`resource.s != "x"`:                     manifests.Unknown,
		"resource.n > 1 || true":                manifests.True,
		"resource.n > 1 && false":               manifests.False,
		"has(resource.n) && resource.n > 1":     manifests.False,
		`!("x" in subject.roles)`:               manifests.True,
		`subject.tenant == resource.tenant`:     manifests.Unknown,
		"subject.level + 1 > 0":                 manifests.Unknown,
		"subject.level / 0 == 1 || true":        manifests.True,
		`subject.id + action.name == "annread"`: manifests.True,
	} {
		system := parse(t, withPolicy("{abac: '"+source+"'}"))
		facts := manifests.Facts{Action: "read", Subject: manifests.Entity{
			Ref: envelope.Ref{Type: "user", ID: "ann"}, Attributes: manifests.Attributes{{Name: "level", Value: manifests.Int(math.MaxInt64)}},
		}}
		if got, _ := system.Types["doc"].Actions["read"].Allow[0].Eval(&facts); got != want {
			t.Errorf("%s is %s, want %s", source, got, want)
		}
	}
}

func TestAnUntypedIntegerIsExactOrRefused(t *testing.T) {
	for text, held := range map[json.Number]bool{
		"-9223372036854775807": true, "9007199254740993": true, "9223372036854775809": false, "18446744073709551615": false,
	} {
		if v, err := manifests.TypeAny.Convert(text); (err == nil) != held || held && v.JSON() != text {
			t.Errorf("%s became %v, %v, want it kept exactly to be %t", text, v, err, held)
		}
	}
}
