package revocation

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// subOf returns the sub that a name stands for. People copy a subject from the log, from an
// envelope or from a gateway's header, as TYPE:ID and with its issuer's name before the sub.
func (s *Service) subOf(issuer, name string) string {
	sub := strings.TrimSpace(name)
	if typ, id, has := strings.Cut(sub, ":"); has && id != "" && (strings.EqualFold(typ, "user") || s.isSubjectType(typ)) {
		decoded, _ := url.PathUnescape(id)
		sub = cmp.Or(decoded, id)
	}
	sub = strings.TrimPrefix(sub, s.Verifier.SubjectID(issuer, ""))
	if envelope.ValidateID(sub) != nil {
		return name
	}
	return sub
}

func (s *Service) isSubjectType(typ string) bool {
	return slices.ContainsFunc(s.Catalog.Snapshots(), func(snap *catalog.Snapshot) bool { return snap.System.Subjects[typ] != nil })
}

// withReach adds to a revocation whom it covers, of those whom the hub knows.
func (s *Service) withReach(r Revocation) Revocation {
	reach := &Reach{}
	var meant string
	for p := range s.Verifier.Known(r.Issuer) {
		is := func(names ...string) bool {
			return slices.Contains(names, r.Key().Name) || r.GivenAs != "" && slices.Contains(names, r.GivenAs)
		}
		switch {
		case r.Session != "" && is(p.Session), r.Subject != "" && (is(p.Subject, p.LocalID, p.ID) || is(p.OtherIDs...)),
			r.Organization != "" && is(p.Affiliations...):
			reach.Tokens++
		case r.Subject != "" && hasAlias(p, r.Subject):
			meant = p.Subject
		}
	}
	for _, snap := range s.Catalog.Snapshots() {
		reach.Subjects += s.storedSubjects(snap, &r)
	}
	if r.Subject != "" {
		reach.Provisioned = s.Provisioned(r.Issuer, r.Subject)
	}
	reach.Nobody = reach.Tokens+reach.Subjects+reach.Provisioned == 0
	key := r.Key()
	switch {
	case reach.Nobody && meant != "":
		reach.Summary = fmt.Sprintf("the hub knows nobody by the sub %q, but a token with that name has the sub %q: revoke that", key.Name, meant)
	case reach.Nobody:
		reach.Summary = fmt.Sprintf("the hub knows nobody by the %s %q: the revocation stands for any token that has it, but check the name", key.Kind, key.Name)
	default:
		reach.Summary = fmt.Sprintf("it reaches the %s %q: tokens seen lately: %d, stored subjects: %d, users in the directory: %d",
			key.Kind, key.Name, reach.Tokens, reach.Subjects, reach.Provisioned)
	}
	if meant != "" && !reach.Nobody && reach.Tokens == 0 {
		reach.Summary += fmt.Sprintf("; a token with that name has the sub %q, and is not covered", meant)
	}
	if reach.Subjects > 0 && !r.Suspend && r.Entitlement == "" {
		reach.Summary += "; checks with no token are not affected unless you suspend"
	}
	r.Reached = reach
	return r
}

// hasAlias reports whether a name is a token's sub, username or email, in any case. Revocations do not match names that way.
func hasAlias(p *identity.Principal, name string) bool {
	return slices.ContainsFunc([]string{p.Subject, p.Username, p.Email}, func(own string) bool { return strings.EqualFold(own, name) })
}

// storedSubjects counts those of a system's subjects that a revocation
// names, including those that appear only in relationships.
func (s *Service) storedSubjects(snap *catalog.Snapshot, r *Revocation) (n int) {
	if r.Organization != "" {
		namespace := s.Verifier.SubjectID(r.Issuer, "")
		for subject := range snap.Data.Subjects("") {
			if subject.Attributes.Text(manifests.Tenant) == r.Organization && s.Verifier.SubjectID(r.Issuer, strings.TrimPrefix(subject.ID, namespace)) == subject.ID {
				n++
			}
		}
	}
	if r.Subject == "" {
		return n
	}
	types := slices.Collect(maps.Keys(snap.System.Subjects))
	if len(types) == 0 {
		types = []string{"user"}
	}
	for _, typ := range types {
		ref := envelope.Ref{Type: typ, ID: cmp.Or(s.Verifier.SubjectID(r.Issuer, r.Subject), r.Subject)}
		if snap.Data.Subject(ref) != nil || catalog.IsNamed(snap.System, snap.Data, ref) {
			n++
		}
	}
	return n
}
