package compiled

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/cedar-policy/cedar-go/types"
)

// A level is how tightly a Cedar expression binds.
type level int

const (
	ifLevel level = iota
	orLevel
	andLevel
	relationLevel
	addLevel
	multiplyLevel
	unaryLevel
	memberLevel
)

// code is a Cedar expression. Text from a manifest enters one only through
// literal, attribute, has and like, which all quote it.
type code struct {
	text  string
	level level
	// parts are the operands of an && or an ||, or with need what is counted.
	parts []code
	need  int
}

func atom(text string) code { return code{text: text, level: memberLevel} }

func boolean(b bool) code { return literal(types.Boolean(b)) }

func long(n int64) code { return literal(types.Long(n)) }

func literal(v types.Value) code { return atom(string(v.MarshalCedar())) }

// at returns the text for a place that needs an expression of level l.
func (c code) at(l level) string {
	if c.level < l {
		return "(" + c.text + ")"
	}
	return c.text
}

func and(parts ...code) code { return chain(andLevel, parts) }

func or(parts ...code) code { return chain(orLevel, parts) }

// chain keeps the order of its parts, since an earlier one may guard a later one.
func chain(l level, parts []code) code {
	neutral, decisive := boolean(l == andLevel), boolean(l != andLevel)
	joined, seen := code{level: l}, map[string]bool{neutral.text: true}
	for _, part := range parts {
		if part.text == decisive.text {
			return decisive
		}
		operands := []code{part}
		if part.level == l {
			operands = part.parts
		}
		for _, operand := range operands {
			if !seen[operand.text] {
				seen[operand.text], joined.parts = true, append(joined.parts, operand)
			}
		}
	}
	switch len(joined.parts) {
	case 0:
		return neutral
	case 1:
		return joined.parts[0]
	}
	joined.text = join(joined.parts, relationLevel, " "+joined.operator()+" ")
	return joined
}

func (c code) operator() string {
	if c.level == andLevel {
		return "&&"
	}
	return "||"
}

// lines is at, with each operand of a long expression on a line of its own.
func (c code) lines(l level, depth int) string {
	const longestLine, deepest = 100, 6
	if len(c.text) <= longestLine || len(c.parts) == 0 || depth > deepest {
		return c.at(l)
	}
	texts := make([]string, len(c.parts))
	for i, part := range c.parts {
		if c.need > 0 {
			texts[i] = voteLines(part, depth+1)
		} else {
			texts[i] = part.lines(relationLevel, depth+1)
		}
	}
	text := countLines(texts, c.need)
	if c.need == 0 {
		text = strings.Join(texts, " "+c.operator()+"\n")
	}
	if c.level < l {
		return "(" + block(text) + ")"
	}
	return text
}

func voteLines(c code, depth int) string {
	if text := c.lines(orLevel, depth); strings.Contains(text, "\n") {
		return "(if" + block(text) + "then 1 else 0)"
	}
	return vote(c).at(multiplyLevel)
}

func countLines(votes []string, need int) string {
	return fmt.Sprintf("%s\n>= %d", strings.Join(votes, " +\n"), need)
}

// block indents whole lines. No string spans two, since literal escapes line ends.
func block(text string) string { return "\n  " + strings.ReplaceAll(text, "\n", "\n  ") + "\n" }

func join(parts []code, l level, separator string) string {
	texts := make([]string, len(parts))
	for i, part := range parts {
		texts[i] = part.at(l)
	}
	return strings.Join(texts, separator)
}

func not(c code) code {
	if c.text == "true" || c.text == "false" {
		return boolean(c.text == "false")
	}
	return code{text: "!" + c.at(memberLevel), level: unaryLevel}
}

// equals holds when c has the value want.
func equals(c code, want bool) code {
	if want {
		return c
	}
	return not(c)
}

func relate(a code, operator string, b code) code {
	return code{text: a.at(addLevel) + " " + operator + " " + b.at(addLevel), level: relationLevel}
}

func compute(a code, operator string, b code) code {
	l := addLevel
	if operator == "*" {
		l = multiplyLevel
	}
	return code{text: a.at(l) + " " + operator + " " + b.at(l+1), level: l}
}

func choose(test, then, otherwise code) code {
	return code{text: "if " + test.at(orLevel) + " then " + then.at(orLevel) + " else " + otherwise.text, level: ifLevel}
}

func method(c code, name string, args ...code) code {
	return atom(c.at(memberLevel) + "." + name + "(" + join(args, ifLevel, ", ") + ")")
}

func set(items ...code) code { return atom("[" + join(items, ifLevel, ", ") + "]") }

func stringSet(items []string) code {
	codes := make([]code, len(items))
	for i, item := range items {
		codes[i] = literal(types.String(item))
	}
	return set(codes...)
}

// vote is 1 where c holds, and otherwise 0.
func vote(c code) code { return choose(c, long(1), long(0)) }

// atLeast adds up votes, so the code grows only with the number of parts, whatever need is.
func atLeast(need int, parts []code) code {
	switch need {
	case len(parts):
		return and(parts...)
	case 1:
		return or(parts...)
	}
	votes := slices.Clone(parts)
	for i := range votes {
		votes[i] = vote(votes[i])
	}
	count := relate(code{text: join(votes, multiplyLevel, " + "), level: addLevel}, ">=", long(int64(need)))
	count.parts, count.need = parts, need
	return count
}

func isIdentifier(name string) bool {
	_, err := types.NewPath(name)
	return err == nil && !strings.Contains(name, ":")
}

func attribute(c code, name string) code {
	if isIdentifier(name) {
		return atom(c.at(memberLevel) + "." + name)
	}
	return atom(c.at(memberLevel) + "[" + literal(types.String(name)).text + "]")
}

func has(c code, name string) code {
	if isIdentifier(name) {
		return relate(c, "has", atom(name))
	}
	return relate(c, "has", literal(types.String(name)))
}

func like(c code, pattern types.Pattern) code {
	return relate(c, "like", atom(string(pattern.MarshalCedar())))
}

// comment returns one line, whatever the arguments hold.
func comment(format string, args ...any) string {
	text := strings.Join(strings.Fields(fmt.Sprintf(format, args...)), " ")
	return "// " + strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return '?'
		}
		return r
	}, text) + "\n"
}

// resourceType gives every name a Cedar type of its own.
func resourceType(name string) types.EntityType {
	if isIdentifier(name) {
		return types.EntityType("Resource::" + name)
	}
	escaped := []byte("Resource::Escaped::_")
	for _, b := range []byte(name) {
		if b <= unicode.MaxASCII && (unicode.IsLetter(rune(b)) || unicode.IsDigit(rune(b))) {
			escaped = append(escaped, b)
		} else {
			escaped = fmt.Appendf(escaped, "_%02x", b)
		}
	}
	return types.EntityType(escaped)
}
