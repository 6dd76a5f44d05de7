package keycloak

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/manifests"
)

// pushedClaims returns the claims that a realm's own policies can read: each key of the
// context, and "caring" and "writ". An object is pushed as its JSON, into which a
// policy's claim name reaches with dots. It also returns the keys that it left out,
// for being Keycloak's or Writ's to set.
func pushedClaims(system string, q *adapters.Query) (claims api.Claims, dropped []string) {
	claims = api.Claims{}
	for key, value := range q.Passed.Context {
		if root, _, _ := strings.Cut(key, "."); root == "kc" || root == "caring" || root == "writ" {
			dropped = append(dropped, key)
			continue
		}
		items, isList := value.([]any)
		if !isList {
			items = []any{value}
		}
		for _, item := range items {
			if item != nil {
				claims[key] = append(claims[key], claimText(item))
			}
		}
	}
	claims["caring"] = []string{claimText(q.Passed.Caring)}
	claims["writ"] = []string{claimText(map[string]any{
		"system":   system,
		"subject":  withIdentity(q.Passed.Subject, q.Facts.Subject),
		"resource": withIdentity(q.Passed.Resource, q.Facts.Resource),
		"action":   overlay(q.Passed.Action, map[string]any{"name": q.Facts.Action}),
	})}
	slices.Sort(dropped)
	return claims, dropped
}

func withIdentity(properties map[string]any, e manifests.Entity) map[string]any {
	return overlay(properties, map[string]any{"type": e.Type, "id": e.ID})
}

// overlay adds to fixed the properties that it lacks, and returns it.
func overlay(properties, fixed map[string]any) map[string]any {
	for name, value := range properties {
		if fixed[name] == nil {
			fixed[name] = value
		}
	}
	return fixed
}

func claimText(value any) string {
	if text, ok := value.(string); ok {
		return text
	}
	text, _ := json.Marshal(value) // the hub passes on only what is JSON
	return string(text)
}
