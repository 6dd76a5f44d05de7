package manifests

import (
	"regexp"
	"slices"
	"strings"
)

const maxPlaceholders = 4

// Pattern is the name of a role or group with placeholders, such as Team-{name}-Members.
type Pattern []PatternPart

// PatternPart is some text, or the name of a placeholder.
type PatternPart struct {
	Text        string
	Placeholder bool
}

var patternPart = regexp.MustCompile(`\{[A-Za-z_][A-Za-z0-9_]*\}|[^{}]+`)

func parsePattern(text string) (Pattern, error) {
	var p Pattern
	for _, part := range patternPart.FindAllString(text, -1) {
		p = append(p, PatternPart{Text: strings.Trim(part, "{}"), Placeholder: part[0] == '{'})
	}
	switch {
	case text == "" || p.String() != text:
		return nil, fixableError{"it is not a name or a pattern", "write one such as Team-{name}-Members"}
	case strings.Contains(text, "}{"):
		return nil, fixableError{"nothing separates two placeholders", "put some text between them"}
	case len(p.placeholders()) > maxPlaceholders:
		return nil, fixableError{"it has more than four placeholders", "use fewer"}
	}
	return p, nil
}

// String returns the pattern as it was written.
func (p Pattern) String() string {
	text, _ := p.Fill(func(name string) (string, bool) { return "{" + name + "}", true })
	return text
}

// Literal returns the one name that a pattern without placeholders stands for.
func (p Pattern) Literal() (string, bool) {
	return p.Fill(func(string) (string, bool) { return "", false })
}

// Fill returns the name with each placeholder's value. It fails when one has none.
func (p Pattern) Fill(value func(placeholder string) (string, bool)) (string, bool) {
	if len(p) == 1 && !p[0].Placeholder {
		return p[0].Text, true
	}
	var name strings.Builder
	for _, part := range p {
		text, ok := part.Text, true
		if part.Placeholder {
			text, ok = value(part.Text)
		}
		if !ok {
			return "", false
		}
		name.WriteString(text)
	}
	return name.String(), true
}

// Fits reports whether a name has the pattern's form, with some text for each placeholder.
func (p Pattern) Fits(name string) bool {
	// The earliest place for each text leaves the most room for the rest.
	for i, part := range p {
		var fits bool
		switch {
		case part.Placeholder:
			fits, name = name != "", name[min(1, len(name)):]
		case i == 0:
			name, fits = strings.CutPrefix(name, part.Text)
		case i == len(p)-1:
			return strings.HasSuffix(name, part.Text)
		default:
			_, name, fits = strings.Cut(name, part.Text)
		}
		if !fits {
			return false
		}
	}
	return name == "" || len(p) > 0 && p[len(p)-1].Placeholder
}

func (p Pattern) placeholders() (names []string) {
	for _, part := range p {
		if part.Placeholder {
			names = append(names, part.Text)
		}
	}
	return slices.Clip(names)
}
