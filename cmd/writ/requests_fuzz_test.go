package main

import (
	"bufio"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
)

// Wherever a read happens to end, the lines that are not blank are the same.
func FuzzLinesAreReadWhateverEndsThem(f *testing.F) {
	f.Add("a\r\nb\rc\n\n d", uint8(0))
	f.Add("fifteen bytes..\r\n{}\r", uint8(0))
	f.Fuzz(func(t *testing.T, text string, size uint8) {
		var got []string
		for in := bufio.NewReaderSize(strings.NewReader(text), int(size)); ; {
			line, tooLong, err := readLine(in)
			if tooLong {
				return
			}
			if line := strings.TrimRight(string(line), "\r\n"); line != "" {
				got = append(got, line)
			}
			if errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				t.Fatal(err)
			}
		}
		if want := strings.FieldsFunc(text, func(r rune) bool { return r == '\r' || r == '\n' }); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
