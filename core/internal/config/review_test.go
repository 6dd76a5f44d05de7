package config

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/manifests"
)

const (
	corp   = `{url: "http://127.0.0.1/corp", name: corp, audience: a}`
	plain  = `{url: "http://127.0.0.1/plain", audience: a}`
	realms = `{keycloak: "http://127.0.0.1/one", realms: "org-{tenant}", audience: a}`
	named  = `{keycloak: "http://127.0.0.1/two", name: kc, audience: a}`
)

func readConfig(t *testing.T, dir, text string) *Config {
	t.Helper()
	d, problems := Read(Options{Dir: dir, Config: []byte("version: 1\n" + text), Logger: slog.New(slog.DiscardHandler)})
	if err := append(problems, d.Serving...).Err(); err != nil {
		t.Fatal(err)
	}
	return d
}

// withData returns a system whose data is on line 5.
func withData(t *testing.T, requireToken bool, data string) []*manifests.System {
	t.Helper()
	system, err := manifests.ParseSystem("s.yaml", fmt.Appendf(nil, `version: 1
system: s
identity: {require_token: %t}
types: {group: {relations: {member: "[user]"}}, doc: {relations: {up: "[doc]", banned: "[user, user:*, group#member] or banned from up"}}}
data: {%s}`, requireToken, data))
	if err != nil {
		t.Fatal(err)
	}
	return []*manifests.System{system}
}

func bans(subjects ...string) string {
	var items []string
	for _, subject := range subjects {
		items = append(items, fmt.Sprintf(`{subject: %q, relation: banned, resource: "doc:1"}`, subject))
	}
	return "relationships: [" + strings.Join(items, ", ") + "]"
}

func TestAnIDThatNoTokenCanHaveIsReported(t *testing.T) {
	for name, c := range map[string]struct {
		// want is a part of the one warning, or "" for none.
		issuers, data, want string
		tokenOptional       bool
	}{
		"a plain id":             {issuers: corp, data: bans("user:corp|ann", "user:eve"), want: `as in "corp|eve"`},
		"a stored subject":       {issuers: corp, data: "subjects: [{type: user, id: eve}]", want: `no user has the id "eve"`},
		"many plain ids":         {issuers: corp, data: bans("user:eve", "user:bo", "user:corp"), want: `"eve"`},
		"a misspelt namespace":   {issuers: corp, data: bans("user:crop|eve"), want: `"crop|eve"`},
		"a realm out of pattern": {issuers: realms, data: bans("user:acme|eve"), want: `"REALM|acme|eve"`},
		"a realm with no name":   {issuers: named, data: bans("user:acme|eve"), want: `"kc:REALM|acme|eve"`},

		"an issuer of plain ids": {issuers: corp + "," + plain, data: bans("user:eve", "user:auth0|1")},
		"no issuers":             {data: bans("user:eve")},
		"no token required":      {issuers: corp, data: bans("user:eve"), tokenOptional: true},
		"everyone and a group":   {issuers: corp, data: bans("user:*", "group:temps#member")},
		"a parent":               {issuers: corp, data: `relationships: [{subject: "doc:0", relation: up, resource: "doc:1"}]`},
	} {
		t.Run(name, func(t *testing.T) {
			got := readConfig(t, "", "issuers: ["+c.issuers+"]").ReviewSubjectIDs(withData(t, !c.tokenOptional, c.data))
			if c.want == "" && len(got) == 0 {
				return
			}
			if c.want == "" || len(got) != 1 || !got[0].Warning || got[0].File != "s.yaml" || got[0].Line != 5 || !strings.Contains(got[0].String(), c.want) {
				t.Errorf("got %v, want %q", got, c.want)
			}
		})
	}
}

func TestTheIDsThatTheVerifierGivesAreNotReported(t *testing.T) {
	d := readConfig(t, "", "issuers: ["+corp+","+realms+","+named+"]")
	verifier := identity.New(d.Issuers, time.Now, d.Options.Logger)
	defer verifier.Close()
	for _, path := range []string{"corp", "one/realms/org-acme", "two/realms/acme"} {
		id := verifier.SubjectID("http://127.0.0.1/"+path, "auth0|eve")
		if got := d.ReviewSubjectIDs(withData(t, true, bans("user:"+id))); len(got) > 0 {
			t.Errorf("%s: got %v, want no warnings", id, got)
		}
	}
}

func TestTheCedarFilesThatAPluginNamesAreNotReported(t *testing.T) {
	dir := t.TempDir()
	if err := os.MkdirAll(filepath.Join(dir, "rules", "hr"), 0o700); err != nil {
		t.Fatal(err)
	}
	for name, text := range map[string]string{"rules/hr/bans.cedar": "forbid (principal, action, resource);", "s.yaml": "{version: 1, system: s}"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for keys, want := range map[string]int{
		`settings: {files: [rules/hr/bans.cedar]}`: 0,
		`settings: {store: {dir: rules}}`:          0,
		`settings: {files: "rules/*/*.cedar"}`:     0,
		`args: ["--policies=./rules/"]`:            0,
		`env: {POLICIES: "."}`:                     0,
		`settings: {files: "rules/*.cedar"}`:       1,
		`args: [s.yaml, other, ""]`:                1,
	} {
		systems, got := readConfig(t, dir, "backends: {own: {plugin: ./own, "+keys+"}}").LoadManifests()
		if len(systems) != 1 || len(got) != want {
			t.Errorf("%s: got %d systems and %v, want one system and %d warnings", keys, len(systems), got, want)
		}
	}
}
