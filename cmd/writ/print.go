package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"

	"github.com/writ/writ/envelope"
)

// printable escapes the characters that could control a terminal, except for newlines.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if r == '\n' || unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// oneLine is like printable, and also escapes newlines.
func oneLine(text string) string { return strings.ReplaceAll(printable(text), "\n", `\n`) }

// printJSON writes a value on one line.
func printJSON[T any](w io.Writer, value T) error {
	enc := json.NewEncoder(w)
	enc.SetEscapeHTML(false)
	return enc.Encode(value)
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// formatCheck formats an envelope's subject, action and resource as the arguments of writ check.
func formatCheck(e *envelope.DecisionEnvelope) string {
	return oneLine(fmt.Sprintf("%s %s %s:%s", e.Subject, e.Action, e.Resource.Type, e.Resource.ID))
}

// formatEffect formats the effect, and adds the reason unless the policies decided.
func formatEffect(e *envelope.DecisionEnvelope) string {
	switch {
	case e.Failed:
		return "DENY (failed: " + oneLine(e.Reason) + ")"
	case e.Reason == envelope.ReasonAllowed || e.Reason == envelope.ReasonDenied:
		return strings.ToUpper(string(e.Effect))
	}
	return "DENY (" + oneLine(e.Reason) + ")"
}

func stepLine(s *envelope.Step) string {
	if s.Kind == "relationship" {
		return oneLine(s.Detail)
	}
	line := s.Kind + " is " + s.Result
	if s.Name != "" {
		line = fmt.Sprintf("%s (%s) is %s", s.Name, s.Kind, s.Result)
	}
	if s.Detail != "" {
		line += ": " + s.Detail
	}
	if len(s.Missing) > 0 {
		line += "; missing " + strings.Join(s.Missing, ", ")
	}
	return oneLine(line)
}

// printTree prints a whole explanation.
func printTree(w io.Writer, s *envelope.Step) {
	fmt.Fprintln(w, stepLine(s))
	var branches func(indent string, steps []envelope.Step)
	branches = func(indent string, steps []envelope.Step) {
		for i := range steps {
			branch, below := "├─ ", "│  "
			if i == len(steps)-1 {
				branch, below = "└─ ", "   "
			}
			fmt.Fprintln(w, indent+branch+stepLine(&steps[i]))
			branches(indent+below, steps[i].Steps)
		}
	}
	branches("", s.Steps)
}

// decidingPolicies returns a line for each policy in an explanation that determined the decision.
func decidingPolicies(root *envelope.Step) (lines []string) {
	allowed := root.Result == "true"
	for _, list := range root.Steps {
		if list.Kind == "backend" {
			lines = append(lines, stepLine(&list))
			continue
		}
		if list.Kind == "allow" && len(list.Steps) == 0 {
			lines = append(lines, "the action's allow list is empty")
		}
		for _, policy := range list.Steps {
			switch held := policy.Result == "true"; {
			case list.Kind == "deny" && policy.Result != "false":
				lines = append(lines, "the deny policy "+stepLine(&policy))
			case list.Kind == "allow" && held == allowed && (list.Result == "true") == allowed:
				lines = append(lines, stepLine(&policy))
			}
		}
	}
	return lines
}
