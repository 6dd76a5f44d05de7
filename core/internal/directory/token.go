package directory

import (
	"slices"

	"github.com/writ/writ/core/internal/identity"
)

// WhyDeactivated is the message for a token that Standing.ShutsOut rejects.
const WhyDeactivated = "the directory has deactivated the token's subject"

// Aliases are what a directory may know a token's holder by.
type Aliases struct {
	IDs   []string `json:"ids"`
	Names []string `json:"names"`
}

// AliasesOf returns the aliases in a token's claims.
func AliasesOf(token *identity.Principal) Aliases {
	with := func(known []string, claims ...string) []string {
		for _, claim := range claims {
			value, _ := token.Claim(claim).(string)
			known = append(known, value)
		}
		return slices.DeleteFunc(slices.Compact(known), func(alias string) bool { return alias == "" })
	}
	return Aliases{
		IDs:   with(append([]string{token.Subject, token.LocalID}, token.OtherIDs...)),
		Names: with([]string{token.Username, token.Email}, "upn", "unique_name", "username", "cognito:username"),
	}
}

// All returns the ids and the names.
func (a Aliases) All() []string { return slices.Concat(a.IDs, a.Names) }

// ShutsOut reports whether the holder is deactivated, or was deactivated after the token's sign-in.
func (s Standing) ShutsOut(token *identity.Principal) bool {
	return s.Inactive || s.DeadUntil > 0 && token.Began() <= s.DeadUntil
}

// Deactivated reports whether the directory of a token's issuer rejects the token.
func (ds *Directories) Deactivated(token *identity.Principal, known Aliases) bool {
	users := ds.Of(token.Issuer)
	return users != nil && users.Standing(known.All()).ShutsOut(token)
}

// Provisioned counts the users of an issuer whose externalId is a sub.
func (ds *Directories) Provisioned(issuer, sub string) int {
	if users := ds.Of(issuer); users != nil {
		return len(users.List(User, ByExternalID(User, sub)))
	}
	return 0
}
