package openfga

import (
	"bytes"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// output is a manifest's text, with the place in the store that each line came from.
type output struct {
	text    []byte
	origins []document.Position
	// heading is written before the next line, so that an empty section is left out.
	heading string
}

func (o *output) section(name string) { o.heading = "\n" + name + ":\n" }

func (o *output) line(from document.Position, format string, args ...any) {
	start := len(o.text)
	o.text, o.heading = fmt.Appendf(append(o.text, o.heading...), format+"\n", args...), ""
	for range bytes.Count(o.text[start:], []byte("\n")) {
		o.origins = append(o.origins, from)
	}
}

func (o *output) origin(line int) document.Position {
	if line < 1 || line > len(o.origins) {
		return document.Position{}
	}
	return o.origins[line-1]
}

var (
	plainWord = regexp.MustCompile(`^[A-Za-z_][\w./-]*$`)
	// otherTypes are the words that some YAML reader takes for more than text.
	otherTypes = regexp.MustCompile(`^(?i:true|false|null|yes|no|on|off|y|n)$`)
)

func printable(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) })
}

// scalar writes text so that it reads back as that text. Go's escapes are also YAML's.
func scalar(text string) string {
	switch {
	case plainWord.MatchString(text) && !otherTypes.MatchString(text):
		return text
	case strings.Contains(text, `"`) && !strings.Contains(text, "'") && printable(text):
		return "'" + text + "'"
	}
	return strconv.Quote(text)
}

// block is scalar, but keeps the lines of a trimmed text as lines.
func block(text, indent string) string {
	if !strings.Contains(text, "\n") || !printable(strings.NewReplacer("\n", "", "\t", "").Replace(text)) {
		return scalar(text)
	}
	return "|-" + strings.ReplaceAll("\n"+text, "\n", "\n"+indent)
}

// flow writes a JSON value on one line.
func flow(value any) string {
	switch v := value.(type) {
	case nil:
		return "null"
	case string:
		return scalar(v)
	case manifests.Type:
		return scalar(string(v))
	case []any:
		items := make([]string, len(v))
		for i, item := range v {
			items[i] = flow(item)
		}
		return "[" + strings.Join(items, ", ") + "]"
	case map[string]any:
		return flowMap(v)
	default: // a boolean or a json.Number
		return fmt.Sprint(v)
	}
}

func flowMap[V any](m map[string]V) string {
	var members []string
	for _, key := range slices.Sorted(maps.Keys(m)) {
		members = append(members, scalar(key)+": "+flow(m[key]))
	}
	return "{" + strings.Join(members, ", ") + "}"
}
