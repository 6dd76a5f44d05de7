package document

import (
	"strings"

	"go.yaml.in/yaml/v3"
)

// YAML reads some slips as one long name. In a list of banned roles, that lifts a ban without a word.

// refuseComment refuses a comment in JSON, which YAML joins to the string after it.
func (b *builder) refuseComment(n *Node) {
	if (strings.HasPrefix(n.text, "//") || strings.HasPrefix(n.text, "/*")) && strings.Contains(n.text, `"`) {
		b.problems.Add(n, "remove it, or write YAML and start it with #", "neither JSON nor YAML has this kind of comment")
	}
}

// refuseJoined refuses two items that became one, for a dash that is indented
// too far or a comma that is missing at the end of a line.
func (b *builder) refuseJoined(n *Node, flow bool, item *yaml.Node) {
	seam, suggestion := " - ", "line up the dashes, or put the text in quotes"
	if flow {
		seam, suggestion = " ", "add a comma, or put the text in quotes"
	}
	if item.Kind != yaml.ScalarNode || !n.plain || !strings.Contains(n.text, seam) {
		return
	}
	// A longer line was written by a program, and searching it for each item would take too long.
	const longest = 4096
	if lines := b.lines(); int(n.line) <= len(lines) && len(lines[n.line-1]) <= longest && !strings.Contains(lines[n.line-1], n.text) {
		b.problems.Add(n, suggestion, "this item runs on into the next line")
	}
}

// otherLineEnds are what the YAML reader counts as the end of a line, besides \n.
const otherLineEnds = "\u0085\u2028\u2029"

// yamlLines splits a text wherever the YAML reader counts a line.
func yamlLines(text []byte) []string {
	lines := string(text)
	for _, end := range otherLineEnds {
		lines = strings.ReplaceAll(lines, string(end), "\n")
	}
	return strings.Split(lines, "\n")
}
