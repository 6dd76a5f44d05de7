package api

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/golang-jwt/jwt/v5"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/internal/keycloak"
)

// maxClaims is in bytes of JSON. Keycloak takes 20,000 characters of base64.
const maxClaims = 15_000

// Claims are pushed with a question. Keycloak takes only lists of strings.
type Claims map[string][]string

// A Token is the payload of a JWT.
type Token struct{ claims jwt.MapClaims }

// ReadToken reads a JWT without verifying it. So trust it only if Keycloak has
// just sent it, and otherwise use it only to refuse.
func ReadToken(text string) (t Token, ok bool) {
	t.claims = jwt.MapClaims{}
	if _, _, err := jwt.NewParser().ParseUnverified(text, t.claims); err != nil {
		return Token{}, false
	}
	return t, true
}

// Claim returns a claim that is a string, or "".
func (t Token) Claim(name string) string {
	value, _ := t.claims[name].(string)
	return value
}

// Grants reports whether an RPT lists the resource, and with it the scope unless that is "".
func (t Token) Grants(resourceID, scope string) bool {
	authorization, _ := t.claims["authorization"].(map[string]any)
	permissions, _ := authorization["permissions"].([]any)
	return slices.ContainsFunc(permissions, func(item any) bool {
		permission, _ := item.(map[string]any)
		scopes, _ := permission["scopes"].([]any)
		return permission["rsid"] == resourceID && (scope == "" || slices.Contains(scopes, any(scope)))
	})
}

// IsOwn reports whether a token is that of the client's service account.
func (c *Client) IsOwn(t Token) bool {
	own := c.keycloak.Subject()
	return own != "" && t.Claim("sub") == own || t.Claim("client_id") == c.clientID
}

// AskForUser asks whether the holder of an access token has a scope of a resource.
// It returns the RPT, or nil for a denial. An RPT means only that something was
// granted to somebody: the caller checks what, and to whom.
func (c *Client) AskForUser(ctx context.Context, accessToken, resourceID, scope string, claims Claims) (*Token, error) {
	form := url.Values{"subject_token": {accessToken}, "permission": {resourceID + "#" + scope}}
	rpt, err := c.ask(ctx, form, claims)
	switch r := refusal(err); {
	case r.Status == http.StatusBadRequest && (r.Code == "unauthorized_client" || r.Code == "invalid_grant"):
		return nil, fmt.Errorf("%w: Keycloak does not accept subject.token (%.200s): it must be a live access token, issued under the backend's url",
			adapters.RequestIncomplete, r.Description)
	default:
		return rpt, withSettingsHint(err)
	}
}

// AskForAccount is AskForUser for the service account, and for resources that have no scopes.
func (c *Client) AskForAccount(ctx context.Context, claims Claims, resourceIDs ...string) (*Token, error) {
	return c.ask(ctx, url.Values{"permission": resourceIDs}, claims)
}

func (c *Client) ask(ctx context.Context, form url.Values, claims Claims) (*Token, error) {
	if len(claims) > 0 {
		var text bytes.Buffer
		encoder := json.NewEncoder(&text)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(claims); err != nil || text.Len() > maxClaims {
			return nil, fmt.Errorf("%w: the request comes to %d bytes of claims, and Keycloak takes %d", adapters.RequestIncomplete, text.Len(), maxClaims)
		}
		form.Set("claim_token", base64.RawURLEncoding.EncodeToString(text.Bytes()))
		form.Set("claim_token_format", "urn:ietf:params:oauth:token-type:jwt")
	}
	answer, err := c.keycloak.RequestRPT(ctx, form)
	err = failure("ask for the permission", err)
	switch r := refusal(err); {
	case r.Status == http.StatusForbidden && r.Code == keycloak.AccessDenied && r.Description == "not_authorized":
		return nil, nil
	case r.Status == http.StatusForbidden && (r.Code == "" || r.Code == keycloak.AccessDenied):
		return nil, fmt.Errorf("%w: the answer is a 403, but not Keycloak's denial", adapters.PartialResult)
	case r.Code == "invalid_resource" || r.Code == "invalid_scope":
		return nil, fmt.Errorf("%w: Keycloak no longer has the resource or its scope", adapters.PolicyStale)
	case err != nil:
		return nil, err
	}
	rpt, ok := ReadToken(answer)
	if !ok || rpt.Claim("jti") == "" {
		return nil, fmt.Errorf("%w: the answer holds no RPT", adapters.PartialResult)
	}
	return &rpt, nil
}
