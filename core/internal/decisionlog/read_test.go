package decisionlog

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"
)

// The filling puts the text across the edge of what is read at one time.
func FuzzBothDirectionsReadTheWholeLines(f *testing.F) {
	for _, seed := range []string{"", "\n", "a\n\nb\r\ntorn", "a\nb\n"} {
		f.Add(seed, uint8(0))
		f.Add(seed, uint8(2))
	}
	f.Fuzz(func(t *testing.T, text string, short uint8) {
		if short > 0 {
			filling := strings.Repeat("x", readSize-int(short))
			text = filling + text + filling
		}
		want := strings.Split(text, "\n")
		want = want[:len(want)-1]
		for _, read := range []func(*io.SectionReader, func([]byte) bool) error{forwards, backwards} {
			var got []string
			must(t, read(io.NewSectionReader(strings.NewReader(text), 0, int64(len(text))), func(line []byte) bool {
				got = append(got, string(line))
				return true
			}))
			if !slices.Equal(got, want) {
				t.Errorf("got %.20q, want %.20q", got, want)
			}
			slices.Reverse(want)
		}
	})
}

func FuzzALineGivesBackItsMembersAndNoOtherFollows(f *testing.F) {
	f.Add([]byte(`"kind":"test"`), []byte(`"kind":"tess"`))
	f.Add([]byte(`"a":1`+hashPrefix), []byte{})
	f.Fuzz(func(t *testing.T, members, other []byte) {
		line := bytes.TrimSuffix(new(link).appendLine(nil, members), []byte("\n"))
		if seq, got, ok := split(line); !ok || seq != 1 || !bytes.Equal(got, members) || !new(link).follow(line) {
			t.Fatalf("%q is read as %d, %q", line, seq, got)
		}
		forged := slices.Concat([]byte(linePrefix+"1,"), other, line[len(line)-hashLength:])
		if new(link).follow(forged) != bytes.Equal(other, members) {
			t.Errorf("%q passes for %q", forged, line)
		}
	})
}
