package rules

import (
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"
	"time"

	"github.com/writ/writ/manifests"
)

// Patterns are Java's, and must match the whole of a claim. Every claim is always
// pushed: as "=" and its value, or as "?" when the value is unknown.
const (
	known   = "="
	unknown = "?"

	anything = ".*"
	nothing  = "(?!)"
)

// surely matches a claim that is known, and whose value matches pattern or, without want, does not.
func surely(pattern string, want bool) string {
	if want {
		return known + "(?:" + pattern + ")"
	}
	return known + not(pattern)
}

func not(pattern string) string { return `(?!(?:` + pattern + `)\z).*` }

func oneOf(patterns []string) string {
	if len(patterns) == 0 {
		return nothing
	}
	return "(?:" + strings.Join(patterns, "|") + ")"
}

// quote returns a pattern, in ASCII, that matches exactly the text.
func quote(text string) string {
	var b strings.Builder
	for _, r := range text {
		switch {
		case isAlphanumeric(r), strings.ContainsRune(" _-:/@%", r):
			b.WriteRune(r)
		case ' ' < r && r <= '~':
			b.WriteString(`\` + string(r))
		default:
			fmt.Fprintf(&b, `\x{%X}`, r)
		}
	}
	return b.String()
}

// item returns a value as it stands in a claim that holds several, between commas.
func item(v manifests.Value) string {
	return strings.ReplaceAll(strings.ReplaceAll(text(v), "%", "%25"), ",", "%2C")
}

func quoteItems(values manifests.List) []string {
	patterns := make([]string, len(values))
	for i, v := range values {
		patterns[i] = quote(item(v))
	}
	return patterns
}

// text returns a scalar so that, within one type, equal values have equal texts and no others do.
func text(v manifests.Value) string {
	switch v := v.(type) {
	case manifests.String:
		return string(v)
	case manifests.Bool:
		return strconv.FormatBool(bool(v))
	}
	return number(v).String()
}

// number maps the values of an ordered type to integers, in the same order.
func number(v manifests.Value) *big.Int {
	n := new(big.Int)
	switch v := v.(type) {
	case manifests.Int:
		n.SetInt64(int64(v))
	case manifests.Uint:
		n.SetUint64(uint64(v))
	case manifests.Duration:
		n.SetInt64(int64(v))
	case manifests.Timestamp:
		at := time.Time(v)
		n.Mul(big.NewInt(at.Unix()), big.NewInt(int64(time.Second))).Add(n, big.NewInt(int64(at.Nanosecond())))
	case manifests.Double:
		n.SetUint64(math.Float64bits(math.Abs(float64(v))))
		if v < 0 {
			n.Neg(n)
		}
	}
	return n
}

// lessThan matches the integers below limit, written in decimal with no leading zero.
func lessThan(limit *big.Int) string {
	switch limit.Sign() {
	case 1:
		return `-\d+|` + naturalsBelow(limit)
	case 0:
		return `-\d+`
	}
	return "-" + not(naturalsBelow(new(big.Int).Sub(big.NewInt(1), limit)))
}

// naturalsBelow matches from 0 up to limit, which is above 0 and is left out.
func naturalsBelow(limit *big.Int) string {
	digits := limit.String()
	var choices []string
	if len(digits) > 1 {
		choices = append(choices, fmt.Sprintf(`\d{1,%d}`, len(digits)-1))
	}
	for i, digit := range digits {
		if digit == '0' || i == 0 && digit == '1' && len(digits) > 1 {
			continue
		}
		choice := fmt.Sprintf("%s[0-%c]", digits[:i], digit-1)
		if rest := len(digits) - i - 1; rest > 0 {
			choice += fmt.Sprintf(`\d{%d}`, rest)
		}
		choices = append(choices, choice)
	}
	return strings.Join(choices, "|")
}

// A pattern sees one claim, so two terms that are compared share one.
const (
	// pairEqual matches "A,B" when the two items are the same.
	pairEqual = `([^,]*+),\1`
	// pairMember matches "A,B,C," when the first item is among the others.
	pairMember = `([^,]*+).*,\1,.*`
	// pairLess matches two padded numbers when the first digit that differs is lower in the first.
	pairLess = `(\d*)(?:0\d*,\1[1-9]|1\d*,\1[2-9]|2\d*,\1[3-9]|3\d*,\1[4-9]|4\d*,\1[5-9]|5\d*,\1[6-9]|6\d*,\1[7-9]|7\d*,\1[89]|8\d*,\1[9])\d*`
)

// padded returns an ordered value as 22 digits, which sort as the values do.
func padded(v manifests.Value) string {
	offset := new(big.Int).Lsh(big.NewInt(1), 71)
	return offset.Add(offset, number(v)).String()
}
