package document_test

import (
	"encoding/binary"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/writ/writ/manifests/document"
)

func asJSON(t *testing.T, name, text string) string {
	t.Helper()
	n, err := document.ParseOne(name, []byte(text))
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	out, err := json.Marshal(n.JSON())
	if err != nil {
		t.Fatal(err)
	}
	return string(out)
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func TestAFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	for name, clean := range map[string]string{"a.yaml": "id: zoë😀\nlist:\n  - 1\n", "a.json": "{\"id\": \"zoë😀\",\n\t\"list\": [1]}\n"} {
		for how, text := range map[string]string{
			"clean": clean, "BOM": "\ufeff" + clean, "CRLF": strings.ReplaceAll(clean, "\n", "\r\n"), "CR": strings.ReplaceAll(clean, "\n", "\r"),
			"blank lines": "\n\n" + clean + "\n\n", "UTF-16LE": inUTF16(binary.LittleEndian, "\ufeff"+clean),
			"UTF-16BE": inUTF16(binary.BigEndian, "\ufeff"+clean), "UTF-16 with no mark": inUTF16(binary.LittleEndian, clean),
		} {
			if got, want := asJSON(t, name, text), `{"id":"zoë😀","list":[1]}`; got != want {
				t.Errorf("%s, %s: got %s, want %s", name, how, got, want)
			}
		}
	}
}

func TestEveryBlockOfAPEMFileIsFoundHoweverItWasSaved(t *testing.T) {
	const block = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"
	for how, text := range map[string]string{
		"each with a BOM": "\ufeff" + block + "\ufeff" + block, "CR": strings.ReplaceAll(block+block, "\n", "\r"),
		"UTF-16": inUTF16(binary.LittleEndian, "\ufeff"+block+block), "a note in Latin-1": block + "# caf\xe9\n" + block,
	} {
		path := filepath.Join(t.TempDir(), "ca.pem")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		read, err := document.ReadPEM(path)
		_, rest := pem.Decode(read)
		if second, _ := pem.Decode(rest); second == nil || err != nil {
			t.Errorf("%s: got %q and %v, want two PEM blocks", how, read, err)
		}
	}
}

func TestOnlyWhatJSONWouldTypeIsTyped(t *testing.T) {
	got := asJSON(t, "a.yaml", "[no, 0123, 0x1F, 1_000, 2026-03-02, 1.50, 9007199254740993, True, ~, '7', .inf]")
	if want := `["no","0123","0x1F","1_000","2026-03-02",1.50,9007199254740993,true,null,"7",".inf"]`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestANameMayHoldSpacesAndDashes(t *testing.T) {
	const text = "# \u2028\n- Sales - EMEA\n- [Sales EMEA,\n  /*, 'a\n  b']\n- a long\n  name\n"
	if got, want := asJSON(t, "a.yaml", text), `["Sales - EMEA",["Sales EMEA","/*","a b"],"a long name"]`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestMergedKeysYieldToTheMapsOwn(t *testing.T) {
	if got := asJSON(t, "a.yaml", "a: &a {x: 1, y: 1}\nb: {<<: *a, y: 2}"); got != `{"a":{"x":1,"y":1},"b":{"x":1,"y":2}}` {
		t.Errorf("got %s, want b to have a's x and its own y", got)
	}
}

func aliasBomb() string {
	text := "a0: &a0 [x]\n"
	for i := 1; i < 30; i++ {
		text += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	return text
}

var bad = []struct{ name, text, want string }{
	{"a.yaml", "a: 1\nb: caf\xe9\n", "a.yaml:2: the text is not UTF-8"},
	{"a.yaml", "\xff\xfea\x00b", "UTF-16"},
	{"a.yaml", "# nothing\n", "empty"},
	{"a.yaml", "a: 1\nb: 2\na: 3\n", `a.yaml:3: duplicate key "a", first written on line 1`},
	{"a.json", "{\"a\": 1,\n\"a\": 2}", `a.json:2: duplicate key "a"`},
	{"a.json", "{\"a\": 1,\n\n}", "invalid JSON"},
	{"a.json", `{"a": 1e99999}`, "out of range"},
	{"a.yaml", "a:\n\tb: 1\n", "a.yaml:2: invalid YAML"},
	{"a.yaml", "abac: !subject.active && x\n", "starts with !"},
	{"a.yaml", "abac: !subject.active || x\n", "starts with !"},
	{"a.yaml", "abac: !has(subject.a)\n", "as a tag"},
	{"a.yaml", "abac: ! subject.active\n", "as a tag"},
	{"a.yaml", "# é! \né: {é: 'a! b', abac: &x ! subject.active}\n", "a.yaml:2: YAML reads the ! here as a tag"},
	{"a.yaml", "roles:\n  - banned\n    - suspended\n", "a.yaml:2: this item runs on into the next line; line up the dashes"},
	{"a.yaml", "roles: [a, banned\n  suspended]\n", "a.yaml:1: this item runs on into the next line; add a comma"},
	{"body", "{\"roles\": [\"banned\", // since March\n\"suspended\"]}", "this kind of comment"},
	{"body", `{"id": /* new */ "42"}`, "this kind of comment"},
	{"a.yaml", "a: 1\n---\nb: 2\n", "more than one document"},
	{"a.yaml", "a: &a [*a]\n", "nest deeper"},
	{"a.yaml", aliasBomb(), "aliases expand"},
	{"a.json", strings.Repeat("[", 100_000), "nest deeper"},
	{"a.yaml", "a: " + strings.Repeat("[", 70) + strings.Repeat("]", 70), "nest deeper"},
}

func TestABadFileIsRefusedWithItsCause(t *testing.T) {
	for _, c := range bad {
		if _, err := document.ParseOne(c.name, []byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: got %.200v, want %q", c.text, err, c.want)
		}
	}
}

func TestAVariableIsOnlyEverAValue(t *testing.T) {
	n, _ := document.ParseOne("w.yaml", []byte("a: ${EVIL}\nb: $${KEPT}\nc: ${PORT}\nd: ${UNSET}"))
	problems := n.Expand(func(name string) (string, bool) {
		value, ok := map[string]string{"EVIL": "x\nadmin: ${PORT}", "PORT": "80"}[name]
		return value, ok
	})
	got, _ := json.Marshal(n.JSON())
	if string(got) != `{"a":"x\nadmin: ${PORT}","b":"${KEPT}","c":80,"d":"${UNSET}"}` || len(problems) != 1 || problems[0].Line != 4 {
		t.Errorf("got %s and %v, want each value expanded once, and one problem on line 4", got, problems)
	}
}

func TestEveryItemOfALongListIsValidated(t *testing.T) {
	schema, err := document.NewSchema(`{"items": {"type": "integer"}}`)
	if err != nil {
		t.Fatal(err)
	}
	n, _ := document.ParseOne("a.yaml", []byte(strings.Repeat("- 1\n", 999)+"- x\n"))
	if problems := schema.Validate(n); len(problems) != 1 || problems[0].Line != 1000 {
		t.Errorf("got %v, want one problem, on line 1000", problems)
	}
}

// Whatever parses is JSON, and that JSON parses to itself.
func FuzzParse(f *testing.F) {
	for _, c := range bad {
		f.Add(c.text[:min(len(c.text), 2000)])
	}
	f.Add("a: &a {x: [1, 'b', ~]}\nb: {<<: *a}")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := document.ParseOne("f.yaml", []byte(text)); err == nil {
			if first := asJSON(t, "f.yaml", text); first[0] == '{' && asJSON(t, "f.json", first) != first {
				t.Errorf("%s changed when read again", first)
			}
		}
	})
}

func ExampleSchema_Validate() {
	schema, _ := document.NewSchema(`{"additionalProperties": false, "properties": {"strategy": {"enum": ["unanimous"]}}}`)
	n, _ := document.ParseOne("a.yaml", []byte("stratgy: unanimous\nstrategy: unanimus"))
	fmt.Println(schema.Validate(n).Err())
	// Output:
	// a.yaml:1: unknown key "stratgy"; did you mean "strategy"?
	// a.yaml:2: strategy cannot be "unanimus"; did you mean "unanimous"?
}
