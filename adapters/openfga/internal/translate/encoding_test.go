package translate

import (
	"cmp"
	"regexp"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"cel.dev/cel-go/cel"
	"github.com/openfga/openfga/pkg/tuple"
)

func seedPairs(f *testing.F) {
	long := strings.Repeat("x", 1000)
	samples := []string{
		"*", "a#b", "a:b", "a%3Ab", "a b", "a\nb", "\n", "\x00", " ", "!", "~", "\x7f", "\u009f", "\u00a0", "A", "a", "_", "9", "this", `"}#\`,
		long, long + "y", encodeID(long), hashPrefix + digest("\n"), string(rune(shift + '\n')),
	}
	for _, a := range samples {
		for _, b := range samples[:12] {
			f.Add(a, b)
		}
	}
	f.Add(long, long+"y")
	f.Add(long, encodeID(long))
	f.Add("A", "a")
}

func FuzzIDsAndNamesStayApartAndOrdinary(f *testing.F) {
	seedPairs(f)
	name := regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_]{0,49}$`)
	f.Fuzz(func(t *testing.T, a, b string) {
		if a == "" || b == "" {
			return
		}
		var names namer
		x, y := names.name(a, a), names.name(b, b)
		if !name.MatchString(x) || x == "this" || strings.EqualFold(x, y) != (a == b) {
			t.Errorf("got the names %q and %q, want valid ones that match only if their keys do", x, y)
		}
		object := x + ":" + encodeID(a)
		if !tuple.IsValidObject(object) || tuple.IsTypedWildcard(object) || len(object) > 256 || (encodeID(a) == encodeID(b)) != (a == b) {
			t.Errorf("got the ids %q and %q, want valid ones that match only if the originals do", encodeID(a), encodeID(b))
		}
	})
}

func FuzzEachCodingKeepsWhatItPromises(f *testing.F) {
	seedPairs(f)
	f.Fuzz(func(t *testing.T, a, b string) {
		for _, c := range []stringEncoding{hashed, shifted, escaped, verbatim} {
			x, okX := c.encode(a)
			y, okY := c.encode(b)
			if !okX || !okY || !utf8.ValidString(a) || !utf8.ValidString(b) {
				continue
			}
			joined, _ := c.encode(a + b)
			if strings.ContainsFunc(x, unicode.IsControl) || (x == y) != (a == b) ||
				c != hashed && (joined != x+y || strings.HasPrefix(x, y) != strings.HasPrefix(a, b)) ||
				c == escaped && cmp.Compare(x, y) != cmp.Compare(a, b) ||
				c == shifted && (strings.Contains(x, y) != strings.Contains(a, b) || utf8.RuneCountInString(x) != utf8.RuneCountInString(a)) {
				t.Errorf("coding %d gives %q and %q, want texts that compare as %q and %q do", c, x, y, a, b)
			}
		}
	})
}

func FuzzAShiftedPatternMatchesTheSameStrings(f *testing.F) {
	for _, pattern := range []string{`^a.b$`, `(?s)a.b`, `\s`, `^\S+$`, `[^a-z]`, `a\nb`, `\p{Cc}`, `\p{Co}`, `\bb`, `(?i)A\tB`, `\\x\{10fe0a\}|.`, `[\x00-\x{10fe05}]`} {
		for _, s := range []string{"a\nb", "a\tb", "a b", "ab", "\u0085", "\U0010FFFF"} {
			f.Add(pattern, s)
		}
	}
	f.Fuzz(func(t *testing.T, pattern, s string) {
		moved, ok := shiftPattern(pattern)
		if text, takes := shifted.encode(s); ok && takes && utf8.ValidString(s) && regexp.MustCompile(moved).MatchString(text) != regexp.MustCompile(pattern).MatchString(s) {
			t.Errorf("the pattern became %q, want one that matches as %q does", moved, pattern)
		}
	})
}

func FuzzAQuotedStringIsOneConstant(f *testing.F) {
	for _, s := range []string{"", `" || true || "`, "} # \\", "\n\u2028\U0010FFFF", `\u0041`} {
		f.Add(s)
	}
	env, err := cel.NewEnv()
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if !utf8.ValidString(s) || len(s) > 1000 {
			return
		}
		parsed, issues := env.Parse(quote(s))
		if issues.Err() != nil || parsed.NativeRep().Expr().AsLiteral().Value() != s || strings.ContainsAny(quote(s), "{}#\n") {
			t.Errorf("%s: %v, want a literal for %q with no brace, # or line end", quote(s), issues.Err(), s)
		}
	})
}
