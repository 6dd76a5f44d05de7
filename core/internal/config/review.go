package config

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// maxSubjectWarnings bounds what ReviewSubjectIDs returns, since a hub repeats it in its answers.
const maxSubjectWarnings = 100

// ReviewSubjectIDs warns of ids in the manifests' data that no check can have: the system
// requires a token, and every issuer's subjects have a namespace that the id lacks.
// It reads only the samples that were taken when each manifest was loaded.
func (c *Config) ReviewSubjectIDs(systems []*manifests.System) (warnings document.Problems) {
	givesPlainIDs := func(issuer *identity.Issuer) bool { return issuer.Realms == nil && issuer.Name == "" }
	if len(c.Issuers) == 0 || slices.ContainsFunc(c.Issuers, givesPlainIDs) {
		return nil
	}
	for _, system := range systems {
		for _, sample := range system.Identity.SubjectSamples {
			if c.hasIssuersNamespace(sample.Subject.ID) || len(warnings) >= maxSubjectWarnings {
				continue
			}
			fix := fmt.Sprintf("start it, and any others like it, with its issuer's namespace, as in %.200q", c.Issuers[0].Namespace("REALM")+"|"+sample.Subject.ID)
			warning := sample.Position.Problem(fix,
				"no %s has the id %.80q, since the system requires a token and every issuer in writ.yaml gives ids a namespace", sample.Subject.Type, sample.Subject.ID)
			warning.Warning = true
			warnings = append(warnings, warning)
		}
	}
	return warnings
}

func (c *Config) hasIssuersNamespace(id string) bool {
	namespace, _, found := strings.Cut(id, "|")
	return found && slices.ContainsFunc(c.Issuers, func(issuer *identity.Issuer) bool { return issuer.Owns(namespace) })
}

// skipPluginCedarFiles marks the .cedar files that plugins may read, so that they are not reported as
// unread. Any string in a plugin's settings, args or env may be a file, a folder or a glob.
func (c *Config) skipPluginCedarFiles() {
	var visit func(n *document.Node)
	visit = func(n *document.Node) {
		for _, item := range n.Items() {
			visit(item)
		}
		for _, value := range n.Members() {
			visit(value)
		}
		// An argument may be written --flag=PATH.
		_, afterFlag, _ := strings.Cut(n.Text(), "=")
		switch path := cmp.Or(afterFlag, n.Text()); {
		case path == "":
		case strings.EqualFold(filepath.Ext(path), ".cedar"), strings.Contains(path, "*"):
			c.markNotManifests(&c.Options, path)
		default:
			// Skipping the path itself could keep a manifest from being read.
			c.markNotManifests(&c.Options, filepath.Join(path, "**", "*.cedar"))
		}
	}
	for _, backend := range c.Root.Get("backends").Members() {
		if backend.Get("plugin") != nil {
			visit(backend.Get("settings"))
			visit(backend.Get("args"))
			visit(backend.Get("env"))
		}
	}
}
