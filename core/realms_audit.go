package core

import "context"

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
	manager, err := newRealmManager(o)
	if err != nil {
		return nil, err
	}
	reports, err := manager.Audit(ctx, realms...)
	if err != nil {
		return nil, err
	}
	audits := []RealmAudit{}
	for _, report := range reports {
		audit := RealmAudit{Issuer: report.Issuer, Findings: []RealmFinding{}}
		for _, finding := range report.Findings {
			audit.Findings = append(audit.Findings, RealmFinding(finding))
		}
		audits = append(audits, audit)
	}
	return audits, nil
}
