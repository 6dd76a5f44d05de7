// Package document reads the YAML and JSON files that people write for Writ.
// It decodes text as editors save it, keeps the line of every value, bounds
// size, nesting and aliases, and checks a document against a JSON Schema with
// messages that name the file, the line and a likely fix.
package document

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf16"
	"unicode/utf8"
)

// Limits on a document.
const (
	// MaxBytes is the size of the largest file that is read.
	MaxBytes = 256 << 20
	// MaxNesting is how deep lists and maps may nest.
	MaxNesting = 64
	// MaxProblems is how many errors are worth finding. Then a reader stops, and says so.
	MaxProblems = 1000
	// maxAliased is how many values a YAML document's aliases may expand to.
	maxAliased = 200_000
	// maxAliasedBytes is how much text they may expand to.
	maxAliasedBytes = 16 << 20
)

// ReadFile reads a file of at most MaxBytes and returns its Text.
func ReadFile(path string) ([]byte, error) {
	data, err := read(path)
	if err != nil {
		return nil, err
	}
	return Text(path, data)
}

func read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var buf bytes.Buffer
	if info, err := f.Stat(); err == nil && info.Size() <= MaxBytes {
		buf.Grow(int(info.Size()) + bytes.MinRead)
	}
	if _, err := buf.ReadFrom(io.LimitReader(f, MaxBytes+1)); err != nil {
		return nil, err
	}
	return buf.Bytes(), nil
}

// ReadPEM reads a file of certificates or keys however an editor saved it, or
// several such files joined. Only its blocks matter, so the notes between them
// may be in any encoding.
func ReadPEM(path string) ([]byte, error) {
	data, err := read(path)
	if text, unknown := Text(path, data); unknown == nil {
		data = text
	}
	return bytes.ReplaceAll(data, []byte("\ufeff"), nil), err
}

// Text returns data as UTF-8 with no byte-order mark and with \n line ends. It
// reads UTF-8 and UTF-16, and refuses other encodings, which cannot be told
// apart. The error is a Problems that uses name.
func Text(name string, data []byte) ([]byte, error) {
	refuse := func(line int, message, fix string) ([]byte, error) {
		return nil, Problems{{File: name, Line: line, Message: message, Suggestion: fix}}
	}
	if len(data) > MaxBytes {
		return refuse(0, fmt.Sprintf("the file is larger than %d MiB", MaxBytes>>20), "split it")
	}
	data, err := fromUTF16(data)
	if err != nil {
		return refuse(0, err.Error(), "save the file as UTF-8")
	}
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	if bytes.IndexByte(data, '\r') >= 0 {
		data = bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	}
	if utf8.Valid(data) && bytes.IndexByte(data, 0) < 0 {
		return data, nil
	}
	line := 0
	for text := range bytes.Lines(data) {
		line++
		if !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 {
			break
		}
	}
	return refuse(line, "the text is not UTF-8 or UTF-16", "save the file as UTF-8")
}

// fromUTF16 converts data that has a UTF-16 byte-order mark, or that starts
// with an ASCII character in two bytes. It returns anything else unchanged.
func fromUTF16(data []byte) ([]byte, error) {
	if len(data) < 2 {
		return data, nil
	}
	var high int
	switch a, b := data[0], data[1]; {
	case a == 0xfe && b == 0xff, a == 0 && b != 0:
		high = 0
	case a == 0xff && b == 0xfe, a != 0 && b == 0:
		high = 1
	default:
		return data, nil
	}
	broken := errors.New("the text is cut short or damaged UTF-16")
	if len(data)%2 != 0 {
		return nil, broken
	}
	unit := func(i int) rune { return rune(data[i+high])<<8 | rune(data[i+1-high]) }
	out := make([]byte, 0, len(data)/2)
	for i := 0; i < len(data); i += 2 {
		r := unit(i)
		if utf16.IsSurrogate(r) {
			i += 2
			if i == len(data) {
				return nil, broken
			}
			r = utf16.DecodeRune(r, unit(i))
			if r == utf8.RuneError {
				return nil, broken
			}
		}
		out = utf8.AppendRune(out, r)
	}
	return out, nil
}
