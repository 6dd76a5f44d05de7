package manifests

import (
	"regexp"
	"testing"
	"unicode/utf8"
)

func FuzzPatternFitsAsARegularExpressionWould(f *testing.F) {
	for _, pattern := range []string{"a", "{x}", "a{x}", "{x}a", "a{x}a", "{x}-{y}", "a{x}ab{y}b", "{", "{x}{y}", ""} {
		for _, name := range []string{"", "a", "aa", "aaa", "a-b", "-a", "aababb", "aabab"} {
			f.Add(pattern, name)
		}
	}
	f.Fuzz(func(t *testing.T, text, name string) {
		p, err := parsePattern(text)
		if err != nil || !utf8.ValidString(text) || !utf8.ValidString(name) {
			return
		}
		expression := ""
		for _, part := range p {
			if part.Placeholder {
				expression += ".+"
			} else {
				expression += regexp.QuoteMeta(part.Text)
			}
		}
		if want := regexp.MustCompile("(?s)^" + expression + "$").MatchString(name); p.Fits(name) != want {
			t.Errorf("%q fits %q: got %t", name, text, !want)
		}
	})
}
