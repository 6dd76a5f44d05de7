package translate

import (
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/writ/writ/manifests"
)

// A stringEncoding is how the strings of one condition, its constants included, are written. OpenFGA accepts no
// control character in a context, and charges for a comparison by length. Each encoding preserves the meaning of
// some operations, and a condition gets the first that preserves all that it uses.
type stringEncoding uint8

const (
	// hashed keeps equality. It puts a digest in place of a long or awkward string.
	hashed stringEncoding = 1 << iota
	// shifted keeps all but order. It moves control characters to a private range.
	shifted
	// escaped keeps equality, order, prefixes and concatenation.
	escaped
	// verbatim keeps everything, and cannot write a control character.
	verbatim
)

const (
	hashPrefix = "sha256~"
	// shift is where the private range starts, and shiftSpan how far control characters go.
	shift, shiftSpan = 0x10FE00, 0xA0
)

func isShifted(r rune) bool { return shift <= r && r < shift+shiftSpan }

func shiftRune(r rune) rune {
	if unicode.IsControl(r) {
		return r + shift
	}
	return r
}

// encode reports false for a string that the encoding cannot write.
func (c stringEncoding) encode(s string) (string, bool) {
	const longest = 100
	switch c {
	case hashed:
		if len(s) > longest || strings.HasPrefix(s, hashPrefix) || strings.ContainsFunc(s, unicode.IsControl) {
			return hashPrefix + digest(s), true
		}
		return s, true
	case shifted:
		return strings.Map(shiftRune, s), !strings.ContainsFunc(s, isShifted)
	case escaped:
		// Each run of control characters shares a first byte with its printable neighbour.
		var b strings.Builder
		for _, r := range s {
			switch {
			case r <= ' ':
				b.WriteString(" " + string('!'+r))
			case '~' <= r && r < shiftSpan:
				b.WriteString("~" + string('!'+r-'~'))
			default:
				b.WriteRune(r)
			}
		}
		return b.String(), true
	}
	return s, !strings.ContainsFunc(s, unicode.IsControl)
}

// value returns v as OpenFGA reads a parameter of the type exactly, or reports false.
func (c stringEncoding) value(v manifests.Value, typ manifests.Type) (out any, ok bool) {
	// A context holds doubles, but a string may stand for an integer.
	const exact = 1 << 53
	switch v := v.(type) {
	case manifests.String:
		return c.encode(string(v))
	case manifests.Int:
		if -exact <= v && v <= exact {
			return float64(v), typ == manifests.TypeInt
		}
		return strconv.FormatInt(int64(v), 10), typ == manifests.TypeInt
	case manifests.Uint:
		return strconv.FormatUint(uint64(v), 10), true
	case manifests.Double:
		return float64(v), true
	case manifests.List:
		element, _ := typ.List()
		list := make([]any, len(v))
		for i, item := range v {
			if list[i], ok = c.value(item, element); !ok {
				return nil, false
			}
		}
		return list, true
	case manifests.Map:
		element, _ := typ.Map()
		members := make(map[string]any, len(v))
		for key, member := range v {
			key, keyOK := c.encode(key)
			if members[key], ok = c.value(member, element); !ok || !keyOK {
				return nil, false
			}
		}
		return members, true
	}
	return v.JSON(), true
}

// shiftPattern returns a pattern that matches a shifted string exactly when the
// given one matches the string itself. There is none for one that looks for lines.
func shiftPattern(pattern string) (string, bool) {
	root, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return "", false
	}
	changed, ok := false, true
	var visit func(*syntax.Regexp)
	visit = func(re *syntax.Regexp) {
		switch re.Op {
		case syntax.OpBeginLine, syntax.OpEndLine:
			ok = false
		case syntax.OpAnyCharNotNL:
			re.Op, re.Rune, changed = syntax.OpCharClass, []rune{0, shift + '\n' - 1, shift + '\n' + 1, unicode.MaxRune}, true
		case syntax.OpLiteral:
			for i, r := range re.Rune {
				re.Rune[i], changed, ok = shiftRune(r), changed || unicode.IsControl(r), ok && !isShifted(r)
			}
		case syntax.OpCharClass:
			if class, differs := shiftClass(re.Rune); differs {
				re.Rune, changed = class, true
			}
		}
		for _, sub := range re.Sub {
			visit(sub)
		}
	}
	visit(root)
	if !changed {
		return pattern, ok
	}
	// Matching costs by the length of the pattern.
	return escapes.ReplaceAllStringFunc(root.String(), func(escape string) string {
		if r, err := strconv.ParseInt(strings.Trim(escape, `\x{}`), 16, 32); err == nil {
			return string(rune(r))
		}
		return escape
	}), ok
}

// escapes finds the characters of the last plane, and passes over escaped backslashes.
var escapes = regexp.MustCompile(`\\\\|\\x\{10[0-9a-f]{4}\}`)

// shiftClass takes pairs of first and last, and makes the private range mirror the control characters.
func shiftClass(class []rune) (out []rune, differs bool) {
	has := func(r rune) bool {
		for pair := range slices.Chunk(class, 2) {
			if pair[0] <= r && r <= pair[1] {
				return true
			}
		}
		return false
	}
	add := func(first, last rune) {
		if n := len(out); first <= last && n > 0 && out[n-1]+1 == first {
			out[n-1] = last
		} else if first <= last {
			out = append(out, first, last)
		}
	}
	for pair := range slices.Chunk(class, 2) {
		add(pair[0], min(pair[1], shift-1))
	}
	for r := range rune(shiftSpan) {
		wanted := has(r) && unicode.IsControl(r) || has(r+shift) && !unicode.IsControl(r)
		differs = differs || wanted != has(r+shift)
		if wanted {
			add(r+shift, r+shift)
		}
	}
	for pair := range slices.Chunk(class, 2) {
		add(max(pair[0], shift+shiftSpan), pair[1])
	}
	return out, differs
}

// quote writes a CEL string in which nothing can end a condition or start a
// comment, whatever reads the model's text.
func quote(s string) string {
	var b strings.Builder
	b.WriteByte('"')
	for _, r := range s {
		switch {
		case r == '\\':
			b.WriteString(`\\`)
		case unicode.IsPrint(r) && !strings.ContainsRune(`"{}#`, r):
			b.WriteRune(r)
		case r <= 0xFFFF:
			fmt.Fprintf(&b, `\u%04x`, r)
		default:
			fmt.Fprintf(&b, `\U%08x`, r)
		}
	}
	return b.String() + `"`
}
