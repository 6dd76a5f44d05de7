package envelope_test

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/writ/writ/envelope"
)

// fillAtRandom sets every field that v has, so a field that AppendJSON forgets shows.
func fillAtRandom(t *testing.T, r *rand.Rand, v reflect.Value, depth int) {
	if r.IntN(5) == 0 {
		return
	}
	switch v.Interface().(type) {
	case time.Time:
		v.Set(reflect.ValueOf(time.Unix(r.Int64N(1<<33), r.Int64N(1e9)).In(time.FixedZone("", 3600*r.IntN(3)))))
		return
	case json.RawMessage:
		raws := []string{"null", "18446744073709551615", "{\n \"a b\" :\t[1, \"\\\\\", \" \\\" \"]\r\n}", "\"\xff é\""}
		v.SetBytes([]byte(raws[r.IntN(len(raws))]))
		return
	}
	switch v.Kind() {
	case reflect.String:
		parts := []string{"a", "plain text", "0123456", `"`, `\`, "\n", "\x00", "\x1f", "\x7f", "<&>", "é", "\u2028", "😀", "\xff", "\xe2\x82"}
		var text strings.Builder
		for range r.IntN(5) {
			text.WriteString(parts[r.IntN(len(parts))])
		}
		v.SetString(text.String())
	case reflect.Bool:
		v.SetBool(true)
	case reflect.Uint64:
		v.SetUint(r.Uint64())
	case reflect.Struct:
		for i := range v.NumField() {
			fillAtRandom(t, r, v.Field(i), depth)
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fillAtRandom(t, r, v.Elem(), depth)
	case reflect.Slice:
		n := r.IntN(max(4-depth, 1))
		v.Set(reflect.MakeSlice(v.Type(), n, n))
		for i := range n {
			fillAtRandom(t, r, v.Index(i), depth+1)
		}
	case reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
		for range r.IntN(4) {
			key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
			fillAtRandom(t, r, key, depth)
			fillAtRandom(t, r, value, depth)
			v.SetMapIndex(key, value)
		}
	default:
		t.Fatalf("teach this test, and AppendJSON, about %s", v.Type())
	}
}

func requireSameJSON(t *testing.T, e *envelope.DecisionEnvelope) {
	t.Helper()
	decode := func(text []byte) (value any) {
		dec := json.NewDecoder(bytes.NewReader(text))
		dec.UseNumber()
		if err := dec.Decode(&value); err != nil || dec.InputOffset() != int64(len(text)) {
			t.Fatalf("not one JSON value: %v\n%s", err, text)
		}
		return value
	}
	got, kept := bytes.CutPrefix(e.AppendJSON([]byte("kept")), []byte("kept"))
	if !kept || !utf8.Valid(got) || bytes.ContainsAny(got, "\r\n") {
		t.Fatalf("not one line of UTF-8 after what was there: %q", got)
	}
	value := decode(got)
	if want, err := json.Marshal(e); err == nil && !reflect.DeepEqual(value, decode(want)) {
		t.Fatalf("got  %s\nwant %s", got, want)
	}
}

func TestAppendJSONGivesWhatEncodingJSONGives(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		var e envelope.DecisionEnvelope
		fillAtRandom(t, r, reflect.ValueOf(&e).Elem(), 0)
		requireSameJSON(t, &e)
	}
}

func TestAppendJSONDoesNotAllocate(t *testing.T) {
	e := envelope.DecisionEnvelope{
		ID: "01", Message: "a \"quoted\" é", MatchedPolicies: []string{"a"}, Diagnostics: map[string]string{"a": "b", "c": "d"},
		Results: []envelope.Result{{}}, Explanation: &envelope.Step{Steps: []envelope.Step{{}}},
	}
	buf := make([]byte, 0, 4096)
	if n := testing.AllocsPerRun(100, func() { buf = e.AppendJSON(buf[:0]) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzAppendJSON(f *testing.F) {
	f.Add("eight by\"tes\\ and more\n", []byte("{\"a\": [1,\n2]}"))
	f.Add("\xff", []byte("{not json"))
	f.Add("", []byte{})
	f.Fuzz(func(t *testing.T, text string, raw []byte) {
		e := envelope.DecisionEnvelope{Message: text, Diagnostics: map[string]string{text: text}}
		e.Caring.Descriptor.Metadata = raw
		requireSameJSON(t, &e)
	})
}
