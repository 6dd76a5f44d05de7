package manifests_test

import (
	"bytes"
	"encoding/json"
	"math/big"
	"reflect"
	"testing"

	"github.com/writ/writ/manifests"
)

const changedManifest = `
version: 1
system: s
subjects: {user: {attributes: {n: int, u: uint, x: double, at: timestamp, for: duration, ip: ipaddress, tags: list<string>, more: any}}}
conditions: {until: {parameters: {end: timestamp, at: timestamp}, expression: at < end}}
types:
  group: {relations: {member: "[user, user:*, group#member, user with until]"}}
`

// A write that is read is valid, is all there once applied, and reads the same when it is written again.
func FuzzAChangeThatIsReadIsWrittenTheSame(f *testing.F) {
	system := parse(f, changedManifest)
	for _, seed := range []string{
		`{"write": {"subjects": [{"type": "user", "id": "a#b", "roles": ["r"], "attributes": {"n": 9007199254740993, "u": 1e3, "x": -0.5,
			"at": "2026-03-02T21:00+01:00", "for": "90s", "ip": "::ffff:10.0.0.1", "tags": ["a"], "more": {"a": [1, true, "b"]}}}]}}`,
		`{"write": {"relationships": [{"subject": "user:*", "relation": "member", "resource": "group:a:b"},
			{"subject": {"type": "group", "id": "*", "relation": "member"}, "relation": "member", "resource": {"type": "group", "id": "a#b"}},
			{"subject": "user:a", "relation": "member", "resource": "group:g", "condition": {"name": "until", "context": {"end": "2026-03-02T21:00:00Z"}}}]}}`,
		"delete:\n  resources: [{type: group, id: 0123}]\n  relationships:\n    - {subject: 'group:a#member', relation: member, resource: 'group:b'}\n",
	} {
		if _, err := system.ParseChange("body", []byte(seed)); err != nil {
			f.Fatal(err)
		}
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		change, err := system.ParseChange("body", body)
		if err != nil {
			return
		}
		if err := system.ValidateChange(change); err != nil {
			t.Fatal(err)
		}
		data := system.Data.Apply(change)
		for _, r := range change.Write.Relationships {
			if stored, ok := data.Find(r); !ok || !stored.Condition.Equal(r.Condition) {
				t.Errorf("%s is stored as %s", r, stored)
			}
		}
		written, err := json.Marshal(change)
		if err != nil {
			t.Fatal(err)
		}
		again, err := system.ParseChange("again.json", written)
		if rewritten, _ := json.Marshal(again); err != nil || !bytes.Equal(rewritten, written) {
			t.Errorf("%s became %s, %v, want it unchanged", written, rewritten, err)
		}
	})
}

// A property that is given a type keeps its value in its own JSON, and an integer is never rounded.
func FuzzAValueIsExactOrRefused(f *testing.F) {
	for _, seed := range []string{
		`9007199254740993`, `18446744073709551615`, `-9223372036854775808`, `1.0e18`, `9007199254740992.5`, `1e-400`, `-0`,
		`"2026-03-02T21:00:00.5+01:00"`, `"-1h0.5s"`, `"::ffff:10.0.0.1"`, `[1, 2.5]`, `{"a": {"b": null, "c": 1e19}}`,
	} {
		f.Add([]byte(seed))
	}
	read := func(text []byte) (value any, err error) {
		dec := json.NewDecoder(bytes.NewReader(text))
		dec.UseNumber()
		err = dec.Decode(&value)
		return value, err
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		given, err := read(text)
		if err != nil {
			return
		}
		for _, typ := range []manifests.Type{"string", "int", "uint", "double", "bool", "timestamp", "duration", "ipaddress", "any", "list<int>", "map<any>"} {
			value, err := typ.Convert(given)
			if err != nil || value == nil {
				continue
			}
			written, _ := json.Marshal(value.JSON())
			plain, _ := read(written)
			if again, err := typ.Convert(plain); err != nil || !reflect.DeepEqual(again, value) {
				t.Errorf("the %s %#v became %s and then %#v, %v, want it unchanged", typ, value, written, again, err)
			}
			if typ == manifests.TypeInt || typ == manifests.TypeUint {
				want, _ := new(big.Rat).SetString(given.(json.Number).String())
				if want.RatString() != string(written) {
					t.Errorf("the %s %s became %s, want %s", typ, given, written, want.RatString())
				}
			}
		}
	})
}
