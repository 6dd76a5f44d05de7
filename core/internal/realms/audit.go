package realms

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/manifests"
)

// Report is what an audit found in one realm.
type Report struct {
	Issuer   string
	Findings []Finding
}

// Finding has the fields of core.RealmFinding, which describes them.
type Finding struct{ Code, Role, User, Message string }

// Audit compares realms with the manifests, and changes nothing. Each realm is a
// name, or an issuer's URL. With none it audits every realm that the issuers cover.
func (m *Manager) Audit(ctx context.Context, realms ...string) (reports []Report, err error) {
	if len(realms) == 0 {
		if realms, err = coveredRealms(ctx, m.issuers); err != nil {
			return nil, err
		}
	}
	for _, wanted := range realms {
		r, err := findRealm(m.issuers, wanted)
		if err != nil {
			return nil, err
		}
		inventory, err := readInventory(ctx, r.entry.Admin.Realm(r.name))
		if err != nil {
			return nil, err
		}
		reports = append(reports, Report{Issuer: r.issuer, Findings: append(auditGrants(inventory, m.systems), auditMentions(inventory, m.systems)...)})
	}
	return reports, nil
}

// coveredRealms returns the URLs of the realms that the entries cover.
func coveredRealms(ctx context.Context, issuers []*identity.Issuer) (urls []string, err error) {
	for _, entry := range issuers {
		if entry.Realms == nil {
			urls = append(urls, entry.URL)
			continue
		}
		names, err := entry.Admin.Realms(ctx)
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			if r, covered := realmOf(entry, name); covered {
				urls = append(urls, r.issuer)
			}
		}
	}
	slices.Sort(urls)
	return slices.Compact(urls), nil
}

func auditGrants(inventory Inventory, systems []*manifests.System) []Finding {
	findings := []Finding{}
	for _, role := range inventory.Roles {
		derived := slices.ContainsFunc(systems, func(system *manifests.System) bool {
			return slices.ContainsFunc(mappings(system), func(m *manifests.Mapping) bool { return len(m.Groups) > 0 && m.Role.Fits(role.Name) })
		})
		if !role.BuiltIn && !role.Grouped && !derived {
			findings = append(findings, Finding{
				Code: "role_without_group", Role: role.Name, Message: fmt.Sprintf("no group gives the role %q, in Keycloak or in a ceiling", role.Name),
			})
		}
		for _, user := range role.Users {
			findings = append(findings, Finding{
				Code: "role_assigned_directly", Role: role.Name, User: user, Message: fmt.Sprintf("the user %q was assigned the role %q directly", user, role.Name),
			})
		}
	}
	return findings
}

func auditMentions(inventory Inventory, systems []*manifests.System) (findings []Finding) {
	exists := map[string]bool{}
	for _, role := range inventory.Roles {
		exists[role.Name] = true
	}
	said := map[mention]bool{}
	roles, _ := mentions(systems)
	for _, m := range roles {
		if !exists[m.name] && !said[m] {
			said[m] = true
			findings = append(findings, Finding{
				Code: "role_missing", Role: m.name, Message: fmt.Sprintf("%s of %s names the role %q, which the realm does not have", m.by, m.system, m.name),
			})
		}
	}
	for _, p := range inventory.Dangling {
		message := fmt.Sprintf("policy %q of the client %q names a role that was deleted", p.Policy, p.Client)
		if len(p.Dependents) > 0 {
			message += ", and is used by " + strings.Join(p.Dependents, ", ")
		}
		findings = append(findings, Finding{Code: "role_missing", Role: p.RoleID, Message: message})
	}
	return findings
}
