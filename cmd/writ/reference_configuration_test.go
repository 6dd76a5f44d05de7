package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/core"
)

// jsonSchema is the part of JSON Schema that the reference shows.
type jsonSchema struct {
	Ref              string                 `json:"$ref"`
	Defs             map[string]*jsonSchema `json:"$defs"`
	Type             json.RawMessage
	Description      string
	Enum             []json.RawMessage
	Const            string
	Minimum, Maximum json.Number
	MaxItems         json.Number
	Required         []string
	Properties       map[string]*jsonSchema
	Items            *jsonSchema
	AllOf            []struct{ If, Then, Else *jsonSchema }
	// AdditionalProperties is false, or the schema of a map's values.
	AdditionalProperties json.RawMessage
}

// settingGuides has the page that explains each section of writ.yaml, and each adapter's keys.
var settingGuides = map[string]string{
	"backends": "engines/routing.md#backends", "routes": "engines/routing.md#routes", "issuers": "identity/tokens.md#issuers",
	"console": "operate/console.md#settings", "gateway": "integrate/gateways.md#forged-headers", "log": "operate/decision-log.md#settings",
	"revocation": "identity/revocation.md#settings", "state": "operate/state.md#replicas", "tracing": "operate/operations.md#traces",
	"cedar": "engines/cedar.md#your-own-policies", "openfga": "engines/openfga.md#settings", "keycloak": "engines/keycloak.md#settings",
	"plugin": "engines/plugins.md#deploy-one",
}

func configurationReference(t *testing.T, p *page) {
	var root jsonSchema
	text, err := core.Schema(engines())
	if err == nil {
		err = json.Unmarshal([]byte(text), &root)
	}
	if err != nil {
		t.Fatal(err)
	}
	section := func(heading, name, description string, s *jsonSchema) {
		if settingGuides[name] == "" {
			t.Errorf("settingGuides has no page for %q, want one for every section of writ.yaml", name)
		}
		p.paragraph("%s %s", heading, name)
		p.paragraph("%s", strings.TrimSpace(plain(description)+" See [the guide](../"+settingGuides[name]+")."))
		p.table([]string{"Key", "Value", "Meaning"}, s.rows(""))
	}
	p.paragraph("# writ.yaml")
	p.paragraph("`writ.yaml` lies beside the manifests, and is read once, at start. It needs `version: 1`; every section is optional.\n" +
		"`${NAME}` in a value reads the environment, and an unset name is an error. `$${NAME}` gives the literal text.\n" +
		"A duration is a string such as `500ms` or `5m`. For completion in an editor, use [the schema](../schemas/writ.schema.json),\n" +
		"which `writ schema writ` prints.")
	for _, name := range slices.Sorted(maps.Keys(root.Properties)) {
		switch s := root.Properties[name]; {
		case name == "version":
		case name == "backends":
			kinds := backendKinds(root.Defs["backend"])
			// The native adapter has no keys of its own, so its keys are the common ones.
			common := kinds["native"]
			common.Properties["adapter"].Enum = root.Defs["backend"].Properties["adapter"].Enum
			section("##", name, "A map from a name to a backend. Each has either `adapter` (with `process`) or `plugin`, and also takes the keys of its section below.", common)
			delete(kinds, "native")
			for _, kind := range slices.Sorted(maps.Keys(kinds)) {
				maps.DeleteFunc(kinds[kind].Properties, func(key string, _ *jsonSchema) bool { return common.Properties[key] != nil })
				section("###", kind, "", kinds[kind])
			}
		case s.Items != nil:
			section("##", name, "A list. "+s.Description, root.Defs[strings.TrimPrefix(s.Items.Ref, "#/$defs/")])
		default:
			section("##", name, s.Description, s)
		}
	}
}

// backendKinds returns the schema of each adapter's backends, and as "plugin" that of a plugin's.
func backendKinds(backend *jsonSchema) map[string]*jsonSchema {
	kinds := map[string]*jsonSchema{}
	for _, branch := range backend.AllOf {
		if branch.Else != nil {
			kinds["plugin"] = branch.Else
		} else {
			kinds[branch.If.Properties["adapter"].Const] = branch.Then
		}
	}
	return kinds
}

// rows lists an object's keys, and those of the objects within it.
func (s *jsonSchema) rows(prefix string) (rows [][]string) {
	for _, name := range slices.Sorted(maps.Keys(s.Properties)) {
		key := s.Properties[name]
		value := key.value()
		if slices.Contains(s.Required, name) {
			value += ", required"
		}
		rows = append(rows, []string{code(prefix + name), value, plain(key.Description)})
		rows = append(rows, key.rows(prefix+name+".")...)
	}
	return rows
}

// value says in words what a key takes.
func (s *jsonSchema) value() string {
	var choices []string
	for _, choice := range s.Enum {
		choices = append(choices, code(strings.Trim(string(choice), `"`)))
	}
	var types []string
	if json.Unmarshal(s.Type, &types) != nil {
		types = []string{strings.Trim(string(s.Type), `"`)}
	}
	for i, name := range types {
		var values jsonSchema
		switch {
		case name == "array" && s.MaxItems != "":
			types[i] = fmt.Sprintf("list of %s, at most %s", s.Items.value(), s.MaxItems)
		case name == "array":
			types[i] = "list of " + s.Items.value()
		case name == "object" && json.Unmarshal(s.AdditionalProperties, &values) == nil:
			types[i] = "map of " + values.value()
		case s.Minimum != "" && s.Maximum != "":
			types[i] = fmt.Sprintf("%s from %s to %s", name, s.Minimum, s.Maximum)
		case s.Minimum != "":
			types[i] = fmt.Sprintf("%s from %s", name, s.Minimum)
		}
	}
	return cmp.Or(strings.Join(choices, ", "), strings.Join(types, " or "))
}
