package document

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
)

// sameInPieces reports whether the text could be read in pieces, and fails if that changed any value or line.
func sameInPieces(t *testing.T, text string, size int) bool {
	t.Helper()
	clean, err := Text("a.yaml", []byte(text))
	if err != nil {
		return false
	}
	got := parseInPieces("a.yaml", clean, size)
	if got == nil {
		return false
	}
	whole := newBuilder("a.yaml")
	if want := whole.parseYAML(clean, clean); len(whole.problems) > 0 || !reflect.DeepEqual(got, want) {
		t.Fatalf("%q reads differently in pieces of %d bytes; whole, its problems are %v", text, size, whole.problems)
	}
	return true
}

var cuttable = map[string]bool{
	"a:\n  - {x: 1}\n  - {x: 2}\n\n# between\n  - {x: 3}\nb: 1\n":            true,
	"a:\n- x: 1\n  y: [2]\n- x: 3\n  y:\n  - 4\n  - 5\n-\n- 6\nb:\n- 7\n- 8": true,
	"- |+\n  text\n\n- >\n  - more\n- last\n---\n- 1\n- 2\n":                 true,
	"a: &a 1\nb:\n - 1\n - 2\n - *a\n":                                       true,
	"a: |\n  - text\n  - that only\n  - looks like a list\n":                 false,
	"a: \"b\n- c\n- d\n- e\"\n":                                              false,
	"- \"a\n- b\"\n- c\n":                                                    false,
	"a: b\n  - c\n  - d\n":                                                   false,
	"a: &a 1\nb:\n - &a 2\n - 3\nc: *a\n":                                    false,
	"a: &a\n b:\n - 1\n - 2\nc: *a\n":                                        false,
	"%TAG !! tag:example.org,2026:\n---\n- !!str a\n- b\n":                   false,
	"- ! a\n- b\n":              false,
	"- a\n  - b\n- c\n":         false,
	"- {a: 1, a: 2}\n- b\n":     false,
	"- 'a\u2028 b'\n- c\n- d\n": false,
}

func TestAListIsReadInPiecesOnlyWhereThatChangesNothing(t *testing.T) {
	for text, want := range cuttable {
		if got := sameInPieces(t, text, 1); got != want {
			t.Errorf("%q: read in pieces is %v, want %v", text, got, want)
		}
	}
}

func TestRandomLinesReadTheSameInPieces(t *testing.T) {
	indents := []string{"", "", "  ", "  ", "  ", "    ", " "}
	dashes := []string{"- ", "- ", "- ", "- ", "- ", "", "- - ", "? ", ": "}
	rests := strings.Split("a,b,c,d,,k:,k: v,j: 1,{a: 1},[a,],\",\"q\",',|,|+,>-,k: |,# c,a # c,\t,&x a,*x,! a,? k,---,...,#\" a", ",")
	random, inPieces := rand.New(rand.NewPCG(1, 2)), 0
	for range 30_000 {
		var text strings.Builder
		usual := indents[random.IntN(len(indents))]
		text.WriteString([]string{"", "top:\n", "top: &x 1\nnext:\n"}[random.IntN(3)])
		for range 2 + random.IntN(6) {
			start := usual + "- "
			if random.IntN(3) == 0 {
				start = indents[random.IntN(len(indents))] + dashes[random.IntN(len(dashes))]
			}
			text.WriteString(start + rests[random.IntN(len(rests))] + "\n")
		}
		if sameInPieces(t, text.String(), 1+random.IntN(12)) {
			inPieces++
		}
	}
	if inPieces < 1000 {
		t.Errorf("only %d texts were read in pieces, want at least 1000", inPieces)
	}
}

func TestALongListKeepsItsLinesAndItsProblems(t *testing.T) {
	const items = 3 * pieceBytes / 10
	text := "list:\n" + strings.Repeat("  - id: 1\n", items)
	n, err := ParseOne("a.yaml", []byte(text))
	if err != nil || len(n.Get("list").Items()) != items || !sameInPieces(t, text, pieceBytes) {
		t.Fatalf("got %d items and %v, want %d, read in pieces", len(n.Get("list").Items()), err, items)
	}
	_, err = ParseOne("a.yaml", []byte(text+"    id: 2\n"+text[len("list:\n"):]))
	if want := fmt.Sprintf(`a.yaml:%d: duplicate key "id"`, items+2); err == nil || !strings.HasPrefix(err.Error(), want) {
		t.Errorf("got %v, want %s", err, want)
	}
}

func FuzzPieces(f *testing.F) {
	for text := range cuttable {
		f.Add(text, uint8(1))
	}
	f.Fuzz(func(t *testing.T, text string, size uint8) { sameInPieces(t, text, int(size)) })
}
