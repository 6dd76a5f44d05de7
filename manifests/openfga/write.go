package openfga

import (
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	fga "github.com/openfga/api/proto/openfga/v1"
	fgatuple "github.com/openfga/openfga/pkg/tuple"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

func (c *converter) write(name string) {
	c.out.line(document.Position{}, "# Imported from an OpenFGA store. Each relation is also an action.")
	c.out.line(document.Position{}, "version: 1")
	c.out.line(document.Position{}, "system: %s", scalar(name))
	if c.name != "" {
		c.out.line(document.Position{}, "description: %s", scalar(c.name))
	}
	c.out.section("subjects")
	for _, typ := range slices.Sorted(maps.Keys(c.subjects)) {
		if typ == c.probeType {
			c.out.line(c.modelAt, "  %s: {description: Stands for a userset in the tests that ask about one.}", typ)
		} else {
			c.out.line(c.modelAt, "  %s: {}", scalar(typ))
		}
	}
	policies := map[string]bool{}
	c.out.section("types")
	for _, t := range c.model.GetTypeDefinitions() {
		c.writeType(t.GetType(), policies)
	}
	c.writeConditions()
	c.out.section("policies")
	for _, name := range slices.Sorted(maps.Keys(policies)) {
		c.out.line(c.modelAt, "  %s: {rebac: %[1]s}", scalar(name))
	}
	c.out.section("data:\n  relationships")
	for _, t := range c.tuples {
		if !t.dropped {
			c.out.line(t.at, "    - %s", t.relationship())
		}
	}
	c.writeTests()
}

func (c *converter) writeType(typ string, policies map[string]bool) {
	relations := c.types[typ]
	if len(relations) == 0 {
		return
	}
	names := slices.Sorted(maps.Keys(relations))
	c.out.line(c.modelAt, "  %s:", scalar(typ))
	c.out.line(c.modelAt, "    relations:")
	for _, name := range names {
		c.out.line(c.modelAt, "      %s: %s", scalar(name), strconv.Quote(c.expression(relations[name], relations[name].rewrite, false)))
	}
	c.out.line(c.modelAt, "    actions:")
	for _, name := range names {
		if !relations[name].forProbes {
			policies[name] = true
			c.out.line(c.modelAt, "      %s: {allow: [%[1]s]}", scalar(name))
		}
	}
}

// expression writes a rewrite in OpenFGA's language.
func (c *converter) expression(r *relation, rewrite *fga.Userset, nested bool) string {
	var operator string
	var operands []*fga.Userset
	switch u := rewrite.GetUserset().(type) {
	case *fga.Userset_This:
		return c.list(r)
	case *fga.Userset_ComputedUserset:
		return c.word(u.ComputedUserset.GetRelation())
	case *fga.Userset_TupleToUserset:
		return c.word(u.TupleToUserset.GetComputedUserset().GetRelation()) + " from " + c.word(u.TupleToUserset.GetTupleset().GetRelation())
	case *fga.Userset_Union:
		operator, operands = " or ", u.Union.GetChild()
	case *fga.Userset_Intersection:
		operator, operands = " and ", u.Intersection.GetChild()
	case *fga.Userset_Difference:
		operator, operands = " but not ", []*fga.Userset{u.Difference.GetBase(), u.Difference.GetSubtract()}
	}
	texts := make([]string, len(operands))
	for i, operand := range operands {
		texts[i] = c.expression(r, operand, true)
	}
	if nested {
		return "(" + strings.Join(texts, operator) + ")"
	}
	return strings.Join(texts, operator)
}

func (c *converter) list(r *relation) string {
	var entries []string
	for _, d := range r.direct {
		conditions := []string{d.Condition}
		if d.Condition == inlineCondition {
			conditions = r.named[d]
			if len(conditions) == 0 {
				conditions = []string{c.noInline()}
			}
		}
		for _, d.Condition = range conditions {
			c.word(d.Type + d.Relation + d.Condition)
			entries = append(entries, d.String())
		}
	}
	return "[" + strings.Join(entries, ", ") + "]"
}

var oneWord = regexp.MustCompile(`^[\w./-]+$`)

// word refuses a name, from a JSON model, that would read as more than a name in an expression.
func (c *converter) word(name string) string {
	if !oneWord.MatchString(name) {
		c.refuse(c.modelAt, "use letters, digits and _ . / -", "%.80q cannot be a name in a manifest", name)
	}
	return name
}

func (c *converter) writeConditions() {
	c.out.section("conditions")
	for _, name := range slices.Sorted(maps.Keys(c.conditions)) {
		condition := c.conditions[name]
		c.out.line(condition.at, "  %s:", scalar(name))
		if len(condition.parameters) > 0 {
			c.out.line(condition.at, "    parameters: %s", flowMap(condition.parameters))
		}
		c.out.line(condition.at, "    expression: %s", block(strings.TrimSpace(condition.expression), "      "))
	}
}

func (t *tuple) relationship() string {
	text := "{subject: " + scalar(t.user) + ", relation: " + scalar(t.relation) + ", resource: " + scalar(t.object)
	if t.condition != "" {
		text += ", condition: {name: " + scalar(t.condition)
		if len(t.context) > 0 {
			text += ", context: " + flow(t.context)
		}
		text += "}"
	}
	return text + "}"
}

// maxAliased is how much text aliases may stand for. At three bytes or more to a
// value, that keeps within what the manifest's reader expands.
const maxAliased = 500_000

func (c *converter) writeTests() {
	c.out.section("tests")
	anchors, aliased := map[string]int{}, 0
	for _, a := range c.assertions {
		if len(c.out.text) > document.MaxBytes {
			c.refuse(a.at, "split the tests over several store files", "the manifest would be larger than %d MiB", document.MaxBytes>>20)
			return
		}
		name, subject, expect := a.user+" "+a.relation+" "+a.object, a.user, envelope.Deny
		if a.test != "" {
			name = a.test + ": " + name
		}
		if a.allowed {
			expect = envelope.Allow
		}
		var data []string
		var origins []document.Position
		for _, t := range slices.Concat(a.own, a.contextual) {
			if !t.dropped {
				data, origins = append(data, t.relationship()), append(origins, t.at)
			}
		}
		if object, relation, isUserset := strings.Cut(a.user, "#"); isUserset {
			subject = c.probeType + ":" + a.user
			data, origins = append(data, "{subject: "+flowMap(map[string]string{"type": c.probeType, "id": a.user})+
				", relation: "+scalar(c.types[fgatuple.GetType(object)][relation].probeVia)+", resource: "+scalar(object)+"}"), append(origins, a.at)
		}

		c.out.line(a.at, "  - name: %s", scalar(name))
		c.out.line(a.at, "    subject: %s", scalar(subject))
		c.out.line(a.at, "    action: %s", scalar(a.relation))
		c.out.line(a.at, "    resource: %s", scalar(a.object))
		if len(a.context) > 0 {
			c.out.line(a.at, "    context: %s", flow(a.context))
		}
		c.out.line(a.at, "    expect: %s", expect)
		switch key := strings.Join(data, "\n"); {
		case key == "":
			continue
		case anchors[key] == 0:
			anchors[key] = len(anchors) + 1
			c.out.line(a.at, "    data: &data%d", anchors[key])
		case aliased+len(key) <= maxAliased:
			aliased += len(key)
			c.out.line(a.at, "    data: *data%d", anchors[key])
			continue
		default:
			c.out.line(a.at, "    data:")
		}
		c.out.line(a.at, "      relationships:")
		for i, relationship := range data {
			c.out.line(origins[i], "        - %s", relationship)
		}
	}
}
