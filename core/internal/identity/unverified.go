package identity

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/go-jose/go-jose/v4"
	josejson "github.com/go-jose/go-jose/v4/json"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/writ/writ/manifests"
)

// Claimed returns the principal that a token claims, in Keycloak's layout, and
// verifies nothing. What it returns may serve only to refuse the token.
func Claimed(token string) (*Principal, error) {
	if len(token) > maxTokenBytes {
		return nil, errTooLong
	}
	jws, err := jose.ParseSignedCompact(token, readable)
	if err != nil {
		return nil, errMalformed
	}
	var registered jwt.Claims
	payload := jws.UnsafePayloadWithoutVerification()
	c, err := decodeClaims(payload)
	if err != nil || josejson.Unmarshal(payload, &registered) != nil {
		return nil, errMalformed
	}
	r := reader{claims: c}
	p := &Principal{
		Issuer: Canonical(registered.Issuer), Subject: registered.Subject, Session: c.session(), SignedInAt: c.signedInAt(),
	}
	p.Roles, _ = r.roles("")
	organizations, parts := r.organizations("organization")
	p.Affiliations = append(organizations, parts...)
	if c.lightweight() && c[realmRoles] == nil {
		p.gaps = []Gap{{Attribute: manifests.Roles, Claim: realmRoles, Why: "the token is a lightweight one without the claim " + realmRoles}}
	}
	p.IssuedAt = registered.IssuedAt.Time()
	return p, r.err
}

func (c claims) session() string { return cmp.Or(c.text("sid"), c.text("session_state")) }

// signedInAt is zero unless the token says. Older Keycloaks write 0 for that.
func (c claims) signedInAt() time.Time {
	number, _ := c["auth_time"].(json.Number)
	if seconds, err := number.Float64(); err == nil && seconds >= 1 && seconds < 1<<40 {
		return time.Unix(int64(seconds), 0).UTC()
	}
	return time.Time{}
}
