package core

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// subOf returns the sub that a name stands for. People copy a subject from the log, from an
// envelope or from a gateway's header, as TYPE:ID and with its issuer's name before the sub.
func (h *Hub) subOf(issuer, name string) string {
	sub := strings.TrimSpace(name)
	if typ, id, has := strings.Cut(sub, ":"); has && id != "" && (strings.EqualFold(typ, "user") || h.isSubjectType(typ)) {
		decoded, _ := url.PathUnescape(id)
		sub = cmp.Or(decoded, id)
	}
	if sub = strings.TrimPrefix(sub, h.identity.verifier.SubjectID(issuer, "")); envelope.ValidateID(sub) != nil {
		return name
	}
	return sub
}

func (h *Hub) isSubjectType(typ string) bool {
	return slices.ContainsFunc(h.Systems(), func(s System) bool { return s.Manifest.Subjects[typ] != nil })
}

// withReach adds to a revocation whom it covers, of those whom the hub knows.
func (h *Hub) withReach(r Revocation) Revocation {
	reach := &revocation.Reach{}
	var meant string
	for p := range h.identity.verifier.Known(r.Issuer) {
		is := func(names ...string) bool {
			return slices.Contains(names, r.Key().Name) || r.GivenAs != "" && slices.Contains(names, r.GivenAs)
		}
		switch {
		case r.Session != "" && is(p.Session), r.Subject != "" && is(p.Subject, p.LocalID, p.ID), r.Organization != "" && is(p.Affiliations...):
			reach.Tokens++
		case r.Subject != "" && goesBy(p, r.Subject):
			meant = p.Subject
		}
	}
	for _, system := range h.Systems() {
		reach.Subjects += h.storedSubjects(system, &r)
	}
	if users := h.directories.Of(r.Issuer); users != nil && r.Subject != "" {
		reach.Provisioned = users.Provisioned(r.Subject)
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

// goesBy reports whether a name is one by which people, but not revocations, know a token's holder.
func goesBy(p *tokens.Principal, name string) bool {
	return slices.ContainsFunc([]string{p.Subject, p.Username, p.Email}, func(own string) bool { return strings.EqualFold(own, name) })
}

// storedSubjects counts those of a system's subjects that a revocation names, be they only in relationships.
func (h *Hub) storedSubjects(system System, r *Revocation) (n int) {
	if r.Organization != "" {
		for subject := range system.Data.Subjects("") {
			if subject.Attributes.Text(manifests.Tenant) == r.Organization {
				n++
			}
		}
	}
	if r.Subject == "" {
		return n
	}
	types := slices.Collect(maps.Keys(system.Manifest.Subjects))
	if len(types) == 0 {
		types = []string{"user"}
	}
	for _, typ := range types {
		ref := envelope.Ref{Type: typ, ID: cmp.Or(h.identity.verifier.SubjectID(r.Issuer, r.Subject), r.Subject)}
		if system.Data.Subject(ref) != nil || isNamed(system.Manifest, system.Data, ref) {
			n++
		}
	}
	return n
}
