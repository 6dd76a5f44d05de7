package identity

import (
	"slices"
	"strings"
)

// HasIssuers reports whether writ.yaml lists any issuer.
func (v *Verifier) HasIssuers() bool { return len(v.entries) > 0 }

// IssuerNamed returns the URL of an issuer, or "". A name is what its subjects' ids start with.
func (v *Verifier) IssuerNamed(name string) string {
	issuers := v.entries
	for _, issuer := range issuers {
		if issuer.Realms == nil && (name == "" && len(issuers) == 1 || name != "" && name == issuer.Name) {
			return issuer.URL
		}
	}
	candidates := []string{Canonical(name)}
	for _, issuer := range issuers {
		if realm, named := strings.CutPrefix(name, strings.TrimPrefix(issuer.Name+":", ":")); named && issuer.Realms != nil {
			candidates = append(candidates, issuer.URL+"/realms/"+realm)
		}
	}
	if i := slices.IndexFunc(candidates, func(url string) bool { return v.Entry(url) != nil }); i >= 0 {
		return candidates[i]
	}
	return ""
}

// Namespace returns what the ids of an issuer's subjects start with in the store, if the issuer is listed.
func (v *Verifier) Namespace(issuerURL string) (_ string, listed bool) {
	return v.SubjectID(issuerURL, ""), v.Entry(issuerURL) != nil
}
