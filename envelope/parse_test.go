package envelope_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v5"

	"github.com/writ/writ/envelope"
)

const (
	subject  = `"subject":{"type":"user","id":"ann"}`
	resource = `"resource":{"type":"doc","id":"1"}`
	minimal  = subject + `,"action":"read",` + resource
)

var accepted = []string{
	`{` + minimal + `}`,
	"\ufeff {" + minimal + "}\r\n",
	`{` + minimal + `,"context":null,"caring":null,"id":null}`,
	`{"subject":{"type":"user","token":"t"},"action":{"name":"read","properties":{"a":[1,{"b":null}]}},` + resource + `}`,
	`{` + minimal + `,"min_revision":18446744073709551615,"explain":true,"system":"s","id":"r"}`,
	`{` + minimal + `,"caring":{"restrictions":["ExportBlocked"],"metadata":{"n":9007199254740993}}}`,
	`{"\u0073ubject":{"type":"user","id":"a\u0000\ud83d\ude00"},"action":"read",` + resource + `}`,
}

var refused = map[string]string{
	``:                                    "must be a JSON object",
	`[]`:                                  "must be a JSON object",
	`{` + minimal:                         "invalid JSON",
	`{` + minimal + `}{}`:                 "after the request",
	`{` + subject + `}`:                   "action.name is required",
	`{` + minimal + `,` + subject + `}`:   "duplicate",
	`{` + minimal + `,"\u0061ction":"x"}`: "duplicate",
	`{` + minimal + `,"context":{"a":1,"a":2}}`:                                                         "duplicate",
	`{` + minimal + `,"Action":"delete"}`:                                                               `write "action"`,
	`{` + minimal + `,"ſubject":{}}`:                                                                    `write "subject"`,
	`{` + minimal + `,"contxt":{}}`:                                                                     `unknown key "contxt"`,
	`{` + minimal + `,"context":[]}`:                                                                    "context must be an object",
	`{` + minimal + `,"min_revision":-1}`:                                                               "min_revision",
	`{` + minimal + `,"explain":"yes"}`:                                                                 "explain must be true or false",
	`{` + minimal + `,"caring":{"restriction":[]}}`:                                                     "caring.restriction is not a field",
	`{` + minimal + `,"caring":{"Restrictions":[]}}`:                                                    "caring.Restrictions is not a field",
	`{` + minimal + `,"caring":{"planes":"Data"}}`:                                                      "caring.planes has the wrong",
	`{` + minimal + ",\"id\":\"\xff\"}":                                                                 "UTF-8",
	`{` + minimal + `,"id":"\ud800"}`:                                                                   "surrogate",
	`{"subject":{"type":"user","id":7},"action":"read"}`:                                                "subject.id must be a string",
	`{"subject":{"type":"u","id":""},"action":"r",` + resource + `}`:                                    "subject.id is required",
	`{` + subject + `,"action":"r","resource":{"type":"d","id":"` + strings.Repeat("é", 513) + `"}}`:    "resource.id is 1026 bytes",
	`{` + minimal + `,"context":{"a":` + strings.Repeat("[", 33) + strings.Repeat("]", 33) + `}}`:       "nests deeper",
	`{` + minimal + `,"caring":{"metadata":` + strings.Repeat("[", 40) + strings.Repeat("]", 40) + `}}`: "nests deeper",
}

func TestABadRequestIsRefusedByName(t *testing.T) {
	for text, want := range refused {
		if _, err := envelope.ParseRequest([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.150q: got %v, want an error with %q", text, err, want)
		}
	}
}

func TestAGoodRequestIsAccepted(t *testing.T) {
	for _, text := range accepted {
		if _, err := envelope.ParseRequest([]byte(text)); err != nil {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestNumbersKeepEveryDigit(t *testing.T) {
	var r envelope.Request
	if err := json.Unmarshal([]byte(`{`+minimal+`,"context":{"n":9007199254740993}}`), &r); err != nil {
		t.Fatal(err)
	}
	if r.Context["n"] != json.Number("9007199254740993") {
		t.Errorf("got %#v, want the json.Number 9007199254740993", r.Context["n"])
	}
}

func TestAuthZENIgnoresUnknownMembersButNotTheirTwins(t *testing.T) {
	r, err := envelope.ParseAuthZEN([]byte(`{"subject":{"type":"user","id":"ann","x":{"id":"bo"}},"future":[1],"action":{"name":"read"}}`))
	if err != nil || r.Subject.ID != "ann" || r.Action.Name != "read" {
		t.Errorf("got %+v, %v; want the subject ann and the action read", r, err)
	}
	for _, text := range []string{`{"subject":{"id":"ann","ID":"bo"}}`, `{"action":"read"}`, `{"x":{"a":1,"a":1}}`} {
		if _, err := envelope.ParseAuthZEN([]byte(text)); err == nil {
			t.Errorf("%s was accepted", text)
		}
	}
}

// What the parser accepts fits the published schema, reads the same to
// encoding/json, and survives being written again.
func FuzzParseRequest(f *testing.F) {
	for _, text := range accepted {
		f.Add([]byte(text))
	}
	for text := range refused {
		f.Add([]byte(text))
	}
	schema := jsonschema.MustCompileString("request.schema.json", envelope.RequestSchema)
	f.Fuzz(func(t *testing.T, text []byte) {
		r, err := envelope.ParseRequest(text)
		if err != nil {
			return
		}
		text = bytes.TrimPrefix(text, []byte("\ufeff"))
		var loose struct {
			Subject, Resource struct{ Type, ID string }
		}
		if err := json.Unmarshal(text, &loose); err != nil || loose.Subject.ID != r.Subject.ID || loose.Resource.ID != r.Resource.ID {
			t.Fatalf("encoding/json reads %+v, %v; we read %+v", loose, err, r)
		}
		if r.Caring != nil {
			return // the hub, not the parser, holds a descriptor to CARING's lists
		}
		dec := json.NewDecoder(bytes.NewReader(text))
		dec.UseNumber()
		var value any
		if err := dec.Decode(&value); err != nil || schema.Validate(value) != nil {
			t.Fatalf("the schema refuses it: %v, %v", err, schema.Validate(value))
		}
		written, err := envelope.Marshal(&r)
		again, parseErr := envelope.ParseRequest(written)
		if rewritten, _ := envelope.Marshal(&again); err != nil || parseErr != nil || len(rewritten) != len(written) || again.Subject.ID != r.Subject.ID {
			t.Fatalf("wrote %s and then %s: %v, %v", written, rewritten, err, parseErr)
		}
	})
}

func TestTheZeroEnvelopeAndAFailedAllowDeny(t *testing.T) {
	for _, e := range []envelope.DecisionEnvelope{{}, {Effect: envelope.Allow, Failed: true}, {Effect: "Allow"}} {
		if e.Allowed() {
			t.Errorf("%+v allows", e)
		}
	}
}

func TestOpenListsWarnAndClosedListsRefuse(t *testing.T) {
	var got []envelope.Severity
	for _, f := range (&envelope.Descriptor{SubjectType: "Robot", Planes: []string{"Data", "Astral"}}).Review() {
		got = append(got, f.Severity)
	}
	if want := []envelope.Severity{envelope.Error, envelope.Warning}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestALongListOfUnlistedValuesGivesFewFindings(t *testing.T) {
	findings := (&envelope.Descriptor{Planes: make([]string, 10_000), Restrictions: []string{"Other"}}).Review()
	if len(findings) != 5 || !strings.HasPrefix(findings[4].Message, "restrictions") {
		t.Errorf("got %d findings, want four on planes and one on restrictions", len(findings))
	}
}

func ExampleParseRequest() {
	r, err := envelope.ParseRequest([]byte(`{
		"subject": {"type": "user", "id": "ann"}, "action": "read", "resource": {"type": "invoice", "id": "42"}}`))
	fmt.Println(r.Subject.ID, r.Action.Name, r.Resource.ID, err)
	// Output: ann read 42 <nil>
}
