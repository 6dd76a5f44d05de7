package manifests_test

import (
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

const projectTypes = `version: 1
system: s
conditions: {late: {parameters: {hour: int}, expression: hour > 17}}
types:
  group: {relations: {owner: "[user]", banned: "[user]", member: "([user, group#member] or owner) but not banned"}}
  org: {relations: {auditor: "[user, group#member]"}}
  project:
    relations:
      org: "[org]"
      a: "[user, user with late, group#member]"
      b: "[user] or auditor from org or c"
      c: "[user]"
      open: "[user:*]"
`

func relationships(list string) string {
	text := "relationships:\n"
	for item := range strings.SplitSeq(list, ",") {
		f := append(strings.Fields(item), "")
		if f[3] != "" {
			f[3] = ", condition: {name: " + f[3] + "}"
		}
		text += `  - {subject: "` + f[0] + `", relation: ` + f[1] + `, resource: "` + f[2] + `"` + f[3] + "}\n"
	}
	return text
}

func projectSystem(data string) (*manifests.System, error) {
	return manifests.ParseSystem("m", []byte(projectTypes+"project_roles: {project: {roles: [a, b, c], separate: [[a, b]]}}\ndata:\n "+relationships(data)))
}

func TestAManifestsOwnDataKeepsRolesApartHoweverTheyAreHeld(t *testing.T) {
	for data, refused := range map[string]bool{
		"user:u a project:1, user:u b project:1":                                                                                              true,
		"user:u a project:1, user:u b project:2, user:v b project:1":                                                                          false,
		"user:u a project:1, user:u c project:1":                                                                                              true,
		"user:u a project:1 late, user:u b project:1":                                                                                         true,
		"user:u a project:1, org:o org project:1, user:u auditor org:o":                                                                       true,
		"user:u a project:1, org:o org project:2, user:u auditor org:o":                                                                       false,
		"group:g#member a project:1, user:u owner group:g, user:u b project:1":                                                                true,
		"group:g#member a project:1, user:u banned group:g, user:u b project:1":                                                               false,
		"group:g#member a project:1, group:g#member member group:g, user:u b project:1":                                                       false,
		"group:g#member a project:1, group:h#member member group:g, group:g#member member group:h, user:u member group:h, user:u b project:1": true,
	} {
		if _, err := projectSystem(data); refused != (err != nil) || refused && !strings.Contains(err.Error(), "user:u would be both a and b of project:1") {
			t.Errorf("%s: got %v, want a conflict of roles to be %t", data, err, refused)
		}
	}
}

func TestAChangeBearsOnARoleOnlyIfItLeadsToOne(t *testing.T) {
	system, err := projectSystem("group:g#member a project:1, group:h#member member group:g, org:o org project:1")
	if err != nil {
		t.Fatal(err)
	}
	for item, want := range map[string]bool{
		"user:u c project:9": true, "user:u member group:h": true, "user:u banned group:h": true, "user:u auditor org:o": true, "org:x org project:2": true,
		"user:u member group:idle": false, "group:g#member member group:idle": false, "user:u auditor org:x": false, "user:* open project:1": false,
	} {
		write, err := system.ParseChange("d", []byte("write:\n "+relationships(item)))
		if err != nil {
			t.Fatal(err)
		}
		for _, change := range []manifests.Change{write, {Delete: write.Write}} {
			if _, _, got := system.ProjectRoles.Bearing(system.Data, change); got != want {
				t.Errorf("%s: got %t, want %t", item, got, want)
			}
		}
	}
}

func TestMistakesInProjectRolesAreRefusedByName(t *testing.T) {
	for section, want := range map[string]string{
		"{projet: {roles: [a]}}":                                     `undefined resource type "projet"`,
		"{project: {roles: [z], separate: [[z, z]]}}":                `undefined relation "z"`,
		"{project: {roles: [a], separate: [[a, b]]}}":                `undefined project role "b"`,
		"{project: {roles: [a, open], separate: [[a, open]]}}":       "everyone can be open",
		"{project: {roles: [a], assign: [{roles: [a]}]}}":            "names nobody",
		"{project: {roles: [a], assign: [{roles: [a], by: [org]}]}}": `undefined project role "org"`,
	} {
		if _, err := manifests.ParseSystem("m", []byte(projectTypes+"project_roles: "+section)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", section, err, want)
		}
	}
}
