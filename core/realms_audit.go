package core

import (
	"context"
	"fmt"
	"slices"
	"strings"

	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/kcadmin"
	"github.com/writ/writ/manifests"
)

// RealmAudit is what AuditKeycloak found in one realm.
type RealmAudit struct {
	Issuer   string         `json:"issuer"`
	Findings []RealmFinding `json:"findings"`
}

// RealmFinding is one way in which a realm's roles escape the upstream directory, or do not fit the policies.
type RealmFinding struct {
	// Code is role_without_group, role_assigned_directly or role_missing.
	Code string `json:"code"`
	Role string `json:"role"`
	// User is set for role_assigned_directly.
	User    string `json:"user,omitempty"`
	Message string `json:"message"`
}

// AuditKeycloak compares realms with the folder's manifests, and changes nothing.
// Each realm is a name, or an issuer's URL. With none it audits every realm that
// an issuer with an admin account covers.
func AuditKeycloak(ctx context.Context, o Options, realms ...string) ([]RealmAudit, error) {
	issuers, systems, err := readAdministered(o)
	if err == nil && len(realms) == 0 {
		realms, err = coveredRealms(ctx, issuers)
	}
	if err != nil {
		return nil, err
	}
	audits := []RealmAudit{}
	for _, wanted := range realms {
		r, err := findRealm(issuers, wanted)
		if err != nil {
			return nil, err
		}
		inventory, err := r.entry.Admin.Inventory(ctx, r.name)
		if err != nil {
			return nil, err
		}
		audits = append(audits, RealmAudit{Issuer: r.issuer, Findings: append(auditGrants(inventory, systems), auditMentions(inventory, systems)...)})
	}
	return audits, nil
}

// coveredRealms returns the URLs of the realms that the entries cover.
func coveredRealms(ctx context.Context, issuers []*tokens.Issuer) (urls []string, err error) {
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

func auditGrants(inventory kcadmin.Inventory, systems []*manifests.System) []RealmFinding {
	findings := []RealmFinding{}
	for _, role := range inventory.Roles {
		derived := slices.ContainsFunc(systems, func(system *manifests.System) bool {
			return slices.ContainsFunc(mappings(system), func(m *manifests.Mapping) bool { return len(m.Groups) > 0 && m.Role.Fits(role.Name) })
		})
		if !role.BuiltIn && !role.Grouped && !derived {
			findings = append(findings, RealmFinding{
				Code: "role_without_group", Role: role.Name, Message: fmt.Sprintf("no group gives the role %q, in Keycloak or in a ceiling", role.Name),
			})
		}
		for _, user := range role.Users {
			findings = append(findings, RealmFinding{
				Code: "role_assigned_directly", Role: role.Name, User: user, Message: fmt.Sprintf("the user %q was assigned the role %q directly", user, role.Name),
			})
		}
	}
	return findings
}

func auditMentions(inventory kcadmin.Inventory, systems []*manifests.System) (findings []RealmFinding) {
	exists := map[string]bool{}
	for _, role := range inventory.Roles {
		exists[role.Name] = true
	}
	said := map[mention]bool{}
	roles, _ := mentions(systems)
	for _, m := range roles {
		if !exists[m.name] && !said[m] {
			said[m] = true
			findings = append(findings, RealmFinding{
				Code: "role_missing", Role: m.name, Message: fmt.Sprintf("%s of %s names the role %q, which the realm does not have", m.by, m.system, m.name),
			})
		}
	}
	for _, p := range inventory.Dangling {
		message := fmt.Sprintf("policy %q of the client %q names a role that was deleted", p.Policy, p.Client)
		if len(p.Dependents) > 0 {
			message += ", and is used by " + strings.Join(p.Dependents, ", ")
		}
		findings = append(findings, RealmFinding{Code: "role_missing", Role: p.RoleID, Message: message})
	}
	return findings
}
