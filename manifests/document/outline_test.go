package document

import (
	"reflect"
	"testing"
)

func TestAnOutlineJudgesAsTheLibraryDoes(t *testing.T) {
	quick, err := NewSchema(`{"type": "object", "additionalProperties": false, "required": ["id"], "properties": {
		"id": {"$ref": "#/$defs/text"}, "name": {"type": "string"}, "count": {"type": "integer"}, "any": {}, "never": false,
		"list": {"type": ["array", "null"], "items": {"$ref": "#/$defs/text", "description": "An item."}},
		"map": {"additionalProperties": {"type": "boolean"}}, "choice": {"enum": ["a"]}, "short": {"type": "string", "maxLength": 1},
		"both": {"$ref": "#/$defs/text", "type": "boolean"}},
		"$defs": {"text": {"type": ["string", "number"]}}}`)
	if err != nil {
		t.Fatal(err)
	}
	slow := &Schema{root: quick.root}
	values := []string{"a", "ab", "1", "1.5", "'1'", "true", "~", "[]", "[1, a]", "[[]]", "{}", "{k: true}", "{k: 1}"}
	texts := append([]string{"{id: 1}", `{"id": 1, "name": 1}`}, values[:6]...)
	for _, key := range []string{"name", "count", "any", "never", "list", "map", "choice", "short", "both", "other"} {
		for _, value := range values {
			texts = append(texts, "{id: 1, "+key+": "+value+"}", "{"+key+": "+value+"}")
		}
	}
	fitting := 0
	for _, text := range texts {
		a, _ := ParseOne("a.yaml", []byte(text))
		b, _ := ParseOne("a.yaml", []byte(text))
		if got, want := quick.Validate(a).Sorted(), slow.Validate(b).Sorted(); !reflect.DeepEqual(got, want) || !reflect.DeepEqual(a, b) {
			t.Errorf("%s: got %v and %v, want %v and %v", text, got, a.JSON(), want, b.JSON())
		}
		if quick.outlines.fits(a, quick.root) {
			fitting++
		}
	}
	if fitting < len(values) {
		t.Errorf("only %d documents fit an outline, want at least %d", fitting, len(values))
	}
}
